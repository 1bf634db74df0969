"""The built-in simulators, exact and noisy."""
