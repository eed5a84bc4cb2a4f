"""Whole jobs, from the input file to the files of the result."""
