"""A program as sparse arrays, and what follows from those alone."""
