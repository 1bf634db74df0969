"""Low-autocorrelation binary sequences, whose energy has degree four."""

import itertools
from collections import Counter

from qiskit_addon_opt_mapper.problems import OptimizationProblem

# From Packebusch and Mertens, "Low autocorrelation binary sequences", 2016.
OPTIMA = {20: 26, 30: 59}


def autocorrelation(length):
    """The sum over all shifts k of (Σ s[i]·s[i + k])², multiplied out."""
    terms = Counter()
    for shift in range(1, length):
        for i, j in itertools.product(range(length - shift), repeat=2):
            terms[tuple(sorted({i, i + shift} ^ {j, j + shift}))] += 1
    problem = OptimizationProblem("autocorrelation")
    for index in range(length):
        problem.spin_var(f"s{index}")
    pairs, fours = ({key: n for key, n in terms.items() if len(key) == size} for size in (2, 4))
    problem.minimize(constant=terms[()], quadratic=pairs, higher_order={4: fours})
    return problem
