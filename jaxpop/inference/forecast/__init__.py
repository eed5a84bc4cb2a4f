"""Emergence at new temperatures, from a joint fit."""
