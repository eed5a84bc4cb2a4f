"""From files and data frames to cells. Nothing here loads JAX."""
