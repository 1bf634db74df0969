"""The report of an answer: its figures, diagnosis and text."""
