"""Classical repair and local search, which start from sampled bit strings."""
