"""The master equation on a bounded state space."""
