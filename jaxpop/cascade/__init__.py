"""Exact laws of a developmental cascade."""
