"""Results, their history, and how they are stored."""
