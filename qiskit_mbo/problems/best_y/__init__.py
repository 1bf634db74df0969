"""The best continuous values ``y`` for given bits ``x``."""
