"""Exact solutions of processes with linear rates."""
