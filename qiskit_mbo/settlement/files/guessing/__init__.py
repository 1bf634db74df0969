"""Guessing a mapping from the headers and the cells, and saying what is left in doubt."""
