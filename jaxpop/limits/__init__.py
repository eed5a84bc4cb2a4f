"""Deterministic limit, linear noise and stochastic stability."""
