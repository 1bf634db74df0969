"""The figures of an answer: its rates, its diagnosis, and the funding that the batch lacks."""
