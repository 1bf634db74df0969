"""Files that a release wrote open whole. Those in ``stored/`` are never rewritten."""

import json
import shutil
from pathlib import Path

import pytest

from qiskit_mbo import DecompositionOptimizer, MixedBinaryResult, SlackCyclingOptimizer
from qiskit_mbo.settlement import TransactionSettlement, paper_case

VERSION_1 = Path(__file__).parent / "stored" / "version1"
VERSION_2 = VERSION_1.with_name("version2")
VERSION_3 = VERSION_1.with_name("version3")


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


@pytest.mark.parametrize(("name", "jobs"), [("backend", 11), ("backend-windows", 21)])
@pytest.mark.parametrize("more", [0, 5])
def test_a_checkpoint_of_a_backend_keeps_its_best_point_and_its_bill(name, jobs, more, tmp_path):
    path = shutil.copy(VERSION_1 / f"checkpoint-{name}.json", tmp_path)
    stored = json.loads(Path(path).read_text())["content"]
    settings = {"backend": "aer", "shots": 64, "max_jobs": jobs + more, "checkpoint": path}
    optimizer = SlackCyclingOptimizer(**settings, seed=1, presolve=name == "backend")
    result = DecompositionOptimizer(optimizer, max_qubits=7 if name == "backend" else 4).solve(
        paper_case("payments").to_quadratic_program()
    )
    assert result.fval == 4 and result.job_ids[:jobs] == stored["spent"]["job_ids"]
    assert jobs + bool(more) <= result.jobs_used <= jobs + more
    assert (len(result.history) > len(stored["state"]["history"])) == bool(more)
    assert result.qpu_seconds == pytest.approx(2 * result.jobs_used + 0.00035 * result.shots_used)


@pytest.mark.parametrize("folder", [VERSION_1, VERSION_3 / "output"])
def test_the_output_of_a_batch(folder):
    files = [folder / "settled.csv", folder / "unsettled.csv"]
    settled, unsettled = (
        TransactionSettlement.from_files(path, folder / "closing_accounts.csv") for path in files
    )
    assert (len(settled.transactions), settled.warnings, unsettled.warnings) == (11, (), ())
    assert [(t.id, t.amount, t.after, t.hold, t.partial) for t in unsettled.transactions] == [
        ("T07", 64350, (), False, True),
        ("T11", 310000, (), False, False),
        ("T12", 2480, ("T11",), False, False),
        ("T14", 64000, (), True, False),
    ]
    assert float(unsettled.verify([]).facilities[0].opening) == 25590.40


@pytest.mark.parametrize("folder", [VERSION_2, VERSION_3])
def test_a_result_keeps_its_rows_and_its_bill(folder):
    result = MixedBinaryResult.load(folder / "result.json")
    assert result.x.tolist() == [0, 1, 1]
    assert result.kept_constraints == ["balance_P3_C", "balance_P3_S"]
    assert result.qpu_seconds == pytest.approx(2 * result.jobs_used + 0.00035 * result.shots_used)


def test_a_result_keeps_its_pool_and_its_strategy():
    result = MixedBinaryResult.load(VERSION_3 / "result.json")
    assert [answer.x.tolist() for answer in result.pool()] == [[0, 1, 1], [1, 0, 0], [0, 0, 0]]
    assert result.strategy.circuit == "constrained"


@pytest.mark.parametrize("folder", [VERSION_2, VERSION_3])
@pytest.mark.parametrize(
    ("name", "case", "optimum", "kind", "options"),
    [
        ("constrained", "dvp", 2, SlackCyclingOptimizer, {"shots": 64, "presolve": False}),
        ("backend", "payments", 4, SlackCyclingOptimizer, {"shots": 64, "backend": "aer"}),
        ("windows", "payments", 4, DecompositionOptimizer, {"max_qubits": 4}),
    ],
)
def test_a_later_checkpoint(folder, name, case, optimum, kind, options, tmp_path):
    path, seen = shutil.copy(folder / f"checkpoint-{name}.json", tmp_path), []
    optimizer = kind(seed=1, checkpoint=path, callback=seen.append, **options)
    result = optimizer.solve(paper_case(case).to_quadratic_program())
    assert (result.fval, seen[0].evaluation) == (optimum, 4)


def test_a_checkpoint_of_qaoa(tmp_path):
    path, seen = shutil.copy(VERSION_3 / "checkpoint-qaoa.json", tmp_path), []
    options = {"shots": 64, "ansatz": "qaoa", "callback": seen.append}
    optimizer = SlackCyclingOptimizer(seed=1, checkpoint=path, **options)
    result = optimizer.solve(paper_case("payments").to_quadratic_program())
    assert (result.fval, seen[0].evaluation) == (4, 4)


@pytest.mark.parametrize("stored", [VERSION_2, VERSION_3])
def test_the_checkpoint_of_a_batch_with_its_start(stored, tmp_path):
    folder, seen = shutil.copytree(stored, tmp_path / "copy"), []
    batch = TransactionSettlement.from_files(
        folder / "batch" / "transactions.csv", folder / "batch" / "accounts.csv"
    )
    path = folder / "checkpoint-batch.json"
    report = batch.solve(DecompositionOptimizer(seed=1, checkpoint=path, callback=seen.append))
    assert (float(report.objective), seen[0].evaluation) == (10.625, 4)


def test_a_saved_mapping():
    folder = VERSION_3 / "export"
    batch = TransactionSettlement.from_files(
        folder / "trades.csv", folder / "balances.csv", mapping=folder / "mapping.toml"
    )
    assert [(t.id, t.payer, float(t.amount), t.status) for t in batch.transactions] == [
        ("P1", "North", 1250.5, None),
        ("P2", "South", 900, None),
        ("P3", "North", 75.25, "cancelled"),
    ]
