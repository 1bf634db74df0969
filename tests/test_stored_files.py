"""Files that a release wrote open whole. Those in ``stored/`` are never rewritten."""

import shutil
from pathlib import Path

import pytest

from qiskit_mbo import DecompositionOptimizer, MixedBinaryResult, SlackCyclingOptimizer
from qiskit_mbo.settlement import TransactionSettlement, paper_case

VERSION_1 = Path(__file__).parent / "stored" / "version1"


def test_a_result():
    result = MixedBinaryResult.load(VERSION_1 / "result.json")
    assert (result.x.tolist(), result.fval, result.status.name) == ([0, 1, 1], 2, "SUCCESS")
    assert (result.circuit.num_qubits, len(result.angles), len(result.history)) == (3, 6, 6)
    assert sum(sample.probability for sample in result.samples) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("trainer", SlackCyclingOptimizer, {"shots": 64}),
        ("joint", SlackCyclingOptimizer, {"shots": 64, "slack": "joint", "maxiter": 20}),
        ("windows", DecompositionOptimizer, {"max_qubits": 4}),
    ],
)
def test_a_checkpoint_goes_on_from_its_third_step(name, kind, options, tmp_path):
    path, seen = shutil.copy(VERSION_1 / f"checkpoint-{name}.json", tmp_path), []
    optimizer = kind(seed=1, checkpoint=path, callback=seen.append, **options)
    result = optimizer.solve(paper_case("payments").to_quadratic_program())
    assert (result.fval, seen[0].evaluation, len(result.history)) == (4, 4, len(seen) + 3)


def test_the_output_of_a_batch():
    files = [VERSION_1 / "settled.csv", VERSION_1 / "unsettled.csv"]
    settled, unsettled = (
        TransactionSettlement.from_files(path, VERSION_1 / "closing_accounts.csv") for path in files
    )
    assert (len(settled.transactions), settled.warnings, unsettled.warnings) == (11, (), ())
    assert [(t.id, t.amount, t.after, t.hold, t.partial) for t in unsettled.transactions] == [
        ("T07", 64350, (), False, True),
        ("T11", 310000, (), False, False),
        ("T12", 2480, ("T11",), False, False),
        ("T14", 64000, (), True, False),
    ]
    assert float(unsettled.verify([]).facilities[0].opening) == 25590.40
