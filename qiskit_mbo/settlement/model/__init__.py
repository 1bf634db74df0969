"""A batch as a program, and the way from a solution back to whole units."""
