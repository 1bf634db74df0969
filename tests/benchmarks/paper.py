"""The four runs of the paper, over seeds 0 to 19."""

from statistics import median

from common import table

from qiskit_mbo import SlackCyclingOptimizer
from qiskit_mbo.settlement import paper_case
from support.paper import OPTIMA, PAPER_SETTINGS, bits_of, most_probable

SEEDS = range(20)
ROWS = [
    ("dvp", "d=2, joint, 150 iterations", (2, 0, 150), "`011` most probable"),
    ("facility", "d=2, joint, 150 iterations", (2, 0, 150), "`011` most probable"),
    ("payments", "d=3, joint, 300 iterations", (3, 0, 300), "stuck at 1 payment"),
    ("payments", "d=3, one cycle of 100 + 100", (3, 1, 100), "an optimum at above 40%"),
    *((case, "this package's defaults", None, "") for case in OPTIMA),
]


def run() -> str:
    header = ["Case", "Settings", "The paper saw", "An optimum is most probable"]
    header += ["Median weight on optima", "The answer is optimal"]
    return table(header, (_row(*row) for row in ROWS))


def _row(case: str, label: str, steps: tuple[int, int, int] | None, seen: str) -> list[str]:
    settings = {}
    if steps:
        settings = PAPER_SETTINGS | dict(zip(("reps", "cycles", "maxiter"), steps, strict=True))
    program = paper_case(case).to_quadratic_program()
    results = [SlackCyclingOptimizer(seed=seed, **settings).solve(program) for seed in SEEDS]

    def is_optimum(point) -> bool:
        return bits_of(point.x, results[0].num_qubits) in OPTIMA[case]

    leading = sum(most_probable(result) in OPTIMA[case] for result in results)
    weights = [sum(s.probability for s in result.samples if is_optimum(s)) for result in results]
    counts = [f"{count} of {len(SEEDS)}" for count in (leading, sum(map(is_optimum, results)))]
    return [f"`{case}`", label, seen, counts[0], f"{median(weights):.0%}", counts[1]]
