"""Reports, output files, verification and made-up batches."""

import csv
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qiskit_mbo import InputError
from qiskit_mbo.algorithms import HighsOptimizer
from qiskit_mbo.settlement import (
    Account,
    Transaction,
    TransactionSettlement,
    generate_batch,
    paper_case,
)
from qiskit_mbo.settlement.files import writing

EXAMPLES = Path(__file__).parents[3] / "examples"

NAMES = st.one_of(
    st.text("=+-@'\";,|#\t\n 0aé", min_size=1, max_size=6),
    st.sampled_from(["None", "N/A", '="1"', "#N/A", "total", "id"]),
).filter(str.strip)


@pytest.fixture(scope="module")
def day():
    batch = TransactionSettlement.from_files(
        EXAMPLES / "transactions.csv", EXAMPLES / "accounts.csv"
    )
    return batch, batch.solve(HighsOptimizer())


def test_the_example_shows_every_kind_of_outcome(day):
    _, report = day
    assert (report.unsettled, list(report.partial)) == (("T11", "T12", "T14"), ["T07"])
    assert (list(report.credit_used), report.warnings) == ([("Dogwood", "EUR")], ())
    assert report.gross_rate.count < report.rate.count


@settings(max_examples=80)
@given(st.lists(NAMES, min_size=3, max_size=3, unique_by=str.strip))
@example(["=SUM(A1)", "'@x", "-1"])
def test_text_stays_text_and_survives_the_round_trip(names):
    a, b, c = names
    details = {"note": c.strip()}
    batch = TransactionSettlement(
        [
            Transaction(a, a, b, "1.234", c, group=b, after=[b, c], details=details),
            Transaction(b, b, a, 2, c, after=c, details=details),
            Transaction(c, b, a, 3, c, details=details),
        ],
        [Account(a, c, -1, facility=b, exchange_factor=1), Account(b, c)],
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = batch.write_output(batch.verify([]), folder)
        again = TransactionSettlement.from_files(paths["unsettled"], paths["closing_accounts"])
        with paths["unsettled"].open(encoding="utf-8-sig", newline="") as stream:
            cells = [cell for row in csv.reader(stream) for cell in row]
    assert (again.transactions, again.accounts) == (batch.transactions, batch.accounts)
    assert not any(cell.startswith(("=", "+", "-", "@", "\t")) for cell in cells)


def test_carry_over_joins_new_trades_that_have_no_ids(tmp_path):
    case = paper_case("payments")
    paths = case.write_output(case.verify(["T2", "T3", "T6", "T7"]), tmp_path / "monday")
    (tmp_path / "new.csv").write_text("from;to;amount\nP3;P1;4\nP4;P1;1\n")
    files = [tmp_path / "new.csv", paths["unsettled"]]
    batch = TransactionSettlement.from_files(files, paths["closing_accounts"])
    assert len({item.id for item in batch.transactions}) == 5
    assert "T1" in batch.solve(HighsOptimizer()).settled


def test_an_input_is_never_replaced(tmp_path):
    case = paper_case("dvp")
    paths = case.write_output(case.verify([]), tmp_path / "out")
    (tmp_path / "link").symlink_to(tmp_path / "out")
    before = {path: path.read_bytes() for path in paths.values()}
    batch = TransactionSettlement.from_files(paths["unsettled"], paths["closing_accounts"])
    for folder in ("out", "link", "absent/../out"):
        with pytest.raises(InputError, match="is an input"):
            batch.check_output(tmp_path / folder)
        with pytest.raises(InputError, match="is an input"):
            batch.write_output(batch.verify(["T1"]), tmp_path / folder)
    with pytest.raises(InputError, match="not a folder"):
        batch.check_output(paths["settled"] / "below")
    with pytest.raises(InputError, match="fails the audit"):
        batch.write_output(batch.verify(["T2"]), tmp_path / "other")
    with pytest.raises(InputError, match="another TransactionSettlement"):
        batch.write_output(case.verify([]), tmp_path / "other")
    assert {path: path.read_bytes() for path in paths.values()} == before


def test_a_full_disk_leaves_the_earlier_output_whole(tmp_path, monkeypatch):
    case = paper_case("dvp")
    before = {p: p.read_bytes() for p in case.write_output(case.verify([]), tmp_path).values()}

    def fill_up(path, content):
        if path.name == "closing_accounts.csv":
            raise OSError(28, "No space left on device")
        path.write_bytes(content)

    monkeypatch.setattr(writing, "write_atomically", fill_up)
    with pytest.raises(InputError, match="No space left"):
        case.write_output(case.verify(["T1"]), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "text",
    [
        "T2\nT3\n",
        "T2, T3",
        "T3 T2",
        "Our answer\nID\nT2\nT3",
        '"id";"status"\nT1;failed\nT2;settled\nT3;yes',
        '["T2", "T3"]',
        '{\n"settled": ["T2", "T3"]}',
    ],
)
def test_verify_reads_anyones_list(tmp_path, text):
    (tmp_path / "answer").write_text(text)
    assert paper_case("dvp").verify(tmp_path / "answer").settled == ("T2", "T3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T2\nT9", "row 2: 'T9' is not a transaction"),
        ("T2\nT2", "listed twice"),
        ('{"settled": 3}', "list of ids"),
        ("{oops", "not valid JSON"),
        ("id,blocked_by\nT1,on hold", "give settled.csv"),
    ],
)
def test_verify_refuses_what_is_no_answer(tmp_path, text, message):
    (tmp_path / "answer").write_text(text)
    with pytest.raises(InputError, match=message):
        paper_case("dvp").verify(tmp_path / "answer")


def test_verify_reads_our_json(day, tmp_path):
    batch, report = day
    (tmp_path / "answer.json").write_text(json.dumps(report.to_dict(), allow_nan=False))
    assert batch.verify(tmp_path / "answer.json").to_dict() == report.to_dict()


@pytest.mark.parametrize(
    ("answer", "violation"),
    [
        ({"T07": ("42.90", 2)}, "different proportions"),
        ({"T07": ("21.45", "0.5")}, "whole units"),
        ({"T07": (171601, 4000)}, "more than"),
        ({"T06": (1, 0)}, "not marked partial"),
        (["T14"], "on hold"),
        (["T10"], "without T02"),
        (["T08"], "group SWITCH-1"),
    ],
)
def test_the_audit_names_each_broken_rule(day, answer, violation):
    report = day[0].verify(answer)
    assert report.status == "INFEASIBLE"
    assert violation in " ".join(report.violations)
    assert violation in str(report)


def test_display_neutralizes_text_and_stays_short():
    party = "<b>\x1b[2J\u202e"
    trades = [Transaction(f"T{i}", party, "B", 1) for i in range(500)]
    report = TransactionSettlement(trades, [Account(party), Account("B")]).verify([])
    assert str(report).replace("\n", "").isprintable()
    assert "... and 480 more" in str(report)
    assert "T499" in report.to_text(max_rows=None)
    assert "&lt;b&gt;" in report._repr_html_()
    assert "<b>" not in report._repr_html_()


def test_comparison_gives_the_gap_in_the_class_that_differs(day):
    case = paper_case("dvp")
    comparison = case.compare(case.verify(["T1"]))
    assert (comparison.highs_objective, comparison.gap, comparison.proven_optimal) == (2, 0.5, True)
    assert comparison.to_dict()["bound"] == pytest.approx(2)
    assert "gap 50.00%" in str(comparison)
    batch, report = day
    assert batch.compare(report).gap == 0
    assert batch.compare(batch.verify([])).priority == 1


def test_generated_batches_repeat_and_round_trip(tmp_path):
    batch = generate_batch(300, seed=4, rules=True)
    assert batch.transactions == generate_batch(300, seed=4, rules=True).transactions
    assert batch.transactions != generate_batch(300, seed=5, rules=True).transactions
    for rule in ("after", "group", "hold", "partial", "priority"):
        assert any(getattr(item, rule) for item in batch.transactions)
    assert any(account.haircut for account in batch.accounts)
    again = TransactionSettlement.from_files(**batch.to_files(tmp_path), date="2026-03-17")
    assert (again.transactions, again.accounts) == (batch.transactions, batch.accounts)
    assert again.warnings == ()
    with pytest.raises(InputError, match="exists already"):
        batch.to_files(tmp_path)


def test_about_four_in_five_generated_transactions_can_settle():
    rates = [generate_batch(60, seed=seed).solve(HighsOptimizer()).rate.count for seed in range(10)]
    assert 0.7 < np.mean(rates) < 0.9
