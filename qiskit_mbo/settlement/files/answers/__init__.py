"""Reading the answer that is to be verified."""
