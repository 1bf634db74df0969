"""The records of a batch, its rules, and what an answer is worth."""
