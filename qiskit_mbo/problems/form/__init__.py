"""A program as sparse arrays, what follows from those alone, and the tolerances on them."""

#: How far a row may be passed, with a continuous variable in it and without. If its largest
#: coefficient is below 1, that is a factor. The row's own rounding error comes on top.
CONTINUOUS, DISCRETE = 1e-6, 1e-9
#: The rounding error of a sum, as a share of the sizes of its terms.
ROUNDING = 4 * 2.0**-52
#: Whole numbers below this add up with no rounding error.
EXACT_BELOW = 2.0**53
