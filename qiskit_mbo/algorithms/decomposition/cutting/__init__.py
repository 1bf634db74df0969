"""Choosing the variables of a window, and cutting it out of the program."""
