"""The ways to train a circuit within one step."""
