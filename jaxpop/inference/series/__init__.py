"""Fitting a process to counts over time."""
