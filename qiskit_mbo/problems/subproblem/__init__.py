"""The subproblem: the best continuous values ``y`` once the bits are fixed."""
