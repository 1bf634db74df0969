"""The classical heuristics that improve what the circuits propose, and their schedule."""
