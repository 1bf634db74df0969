"""The paper's settings and optima, with x₁ first."""

from collections import Counter

PAPER_SETTINGS = {"slack": "joint", "penalty": 1000, "alpha": 0.25, "shots": 8192}
OPTIMA = {"dvp": {"011"}, "facility": {"011"}, "payments": {"0110011", "1000111", "1001011"}}


def bits_of(x, count=None):
    return "".join(str(round(value)) for value in x[:count])


def most_probable(result):
    """The final circuit's most probable string."""
    weights = Counter()
    for sample in result.samples:
        weights[bits_of(sample.x, result.num_qubits)] += sample.probability
    return weights.most_common(1)[0][0]
