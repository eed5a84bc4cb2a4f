"""Errors, progress and safe writing, shared by every layer. Nothing here loads JAX."""
