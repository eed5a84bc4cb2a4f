"""Exact and approximate sample paths."""
