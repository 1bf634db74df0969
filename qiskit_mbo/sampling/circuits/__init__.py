"""The circuit families, and reading a circuit back as gates."""
