"""Stress tests, against enumeration of each scenario and against cases worked by hand."""

import io
import json
from dataclasses import replace
from decimal import Decimal

import openpyxl
import pytest

from qiskit_mbo import InputError
from qiskit_mbo.cli import main
from qiskit_mbo.settlement import Account, Transaction, TransactionSettlement, generate_batch
from qiskit_mbo.settlement import stress as scenarios
from support.batches import best_by_enumeration, is_allowed, parts_in, queue_by_hand

HOSTILE = "<b>$A$"


@pytest.fixture(scope="module")
def chain():
    """Cash goes from the first party to B to C, and D and E owe each other 100 with only 50."""
    sides = [(HOSTILE, "B", 50), ("B", "C", 50), ("D", "E", 100), ("E", "D", 90)]
    payments = [Transaction(f"T{n}", *side) for n, side in enumerate(sides, start=1)]
    balances = {HOSTILE: 50, "B": 0, "C": 0, "D": 50, "E": 0}
    accounts = [Account(party, "EUR", size) for party, size in balances.items()]
    return TransactionSettlement(payments, accounts)


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    monkeypatch.setattr(scenarios, "_EFFORT", scenarios.StressEffort(base=0.05, other=0.05))


def scaled(batch, factor):
    def scale(account):
        limit = account.pool_limit and account.pool_limit * factor
        if account.asset != "EUR":
            return replace(account, pool_limit=limit)
        sizes = {"balance": account.balance * factor, "credit_limit": account.credit_limit * factor}
        return replace(account, pool_limit=limit, **sizes)

    return TransactionSettlement(batch.transactions, map(scale, batch.accounts))


@pytest.mark.parametrize("seed", range(3))
def test_each_scenario_reaches_its_own_optimum(seed):
    batch = generate_batch(8, seed=seed)
    result = batch.stress([0, 0.5, 2], 2, seed=seed)
    for point in result.levels:
        alone = scaled(batch, Decimal(point.level))
        assert [point.report.objective] == best_by_enumeration(alone)
        assert point.queue_share == len(queue_by_hand(alone)[1]) / 8
    for failure in result.failures:
        items = [replace(t, hold=failure.party in (t.payer, t.payee)) for t in batch.transactions]
        (best,) = best_by_enumeration(TransactionSettlement(items, batch.accounts)) or [0]
        lost = len(failure.direct.ids) + len(failure.knock_on.ids) - len(failure.instead.ids)
        assert best == 8 * failure.rate.count == result.base.objective - lost


def test_every_point_of_a_batch_with_rules_is_feasible_and_more_cash_never_hurts():
    batch = generate_batch(60, seed=1, rules=True)
    result = batch.stress(parties=3, seed=0)
    for point in result.levels:
        assert is_allowed(scaled(batch, Decimal(str(point.level))), parts_in(point.report, batch))
    ranks = [list(point.report.objective_by_priority.values()) for point in result.levels]
    assert (len(ranks), ranks) == (11, sorted(ranks))
    for failure in result.failures:
        parts = parts_in(failure.report, batch)
        own = {t.id for t in batch.transactions if failure.party in (t.payer, t.payee)}
        assert is_allowed(batch, parts)
        assert set(failure.direct.ids) <= own - set(parts) == own


def test_the_liquidity_saved_and_the_wake_of_a_failure(chain):
    result = chain.stress(parties=HOSTILE, seed=0)
    assert [point.share for point in result.levels] == [0, *[0.5] * 4, *[1] * 6]
    assert [point.queue_share for point in result.levels] == [*[0] * 5, *[0.5] * 5, 1]
    assert (result.enough, result.liquidity_saved) == (0.2, {"EUR": 80})
    (failure,) = result.failures
    assert (failure.direct, failure.knock_on) == ((("T1",), {"EUR": 50}), (("T2",), {"EUR": 50}))
    assert (list(failure.knock_on_by_party), failure.rate.count) == (["B", "C"], 0.5)


def test_credit_is_scaled_but_securities_and_unlimited_credit_are_not():
    trades = [Transaction("T1", "A", "B", 10, "EUR", "S", 1), Transaction("T2", "C", "B", 5)]
    accounts = [Account("A", "EUR", credit_limit=20), Account("B", "S", 1)]
    accounts.append(Account("C", "EUR", credit_limit="unlimited"))
    result = TransactionSettlement(trades, accounts).stress([0, 0.49, 0.5], 0)
    assert [point.report.settled for point in result.levels[:3]] == [("T2",), ("T2",), ("T1", "T2")]


def test_the_command_gives_text_json_a_page_and_a_workbook(chain, tmp_path, capsys):
    command = [
        "stress",
        *map(str, chain.to_files(tmp_path).values()),
        "--levels",
        "0,50%",
        "--quiet",
    ]
    reports = [f"--report={tmp_path / name}" for name in ("r.html", "r.xlsx")]
    assert main([*command, "--json", "--party", "B", *reports]) == 0
    data = json.loads(capsys.readouterr().out)
    assert [(at["level"], at["rate"]["count"]) for at in data["levels"]] == [
        (0, 0),
        (0.5, 0.5),
        (1, 1),
    ]
    assert data["failures"][0]["direct"] == {"ids": ["T1", "T2"], "amounts": {"EUR": "100"}}
    assert (tmp_path / "r.html").read_text().count("<img") == 2
    book = openpyxl.load_workbook(io.BytesIO((tmp_path / "r.xlsx").read_bytes()))
    assert book.sheetnames == ["Summary", "Liquidity", "Failures", "Knock-on"]
    assert main(command) == 0
    assert "Knock-on fails" in capsys.readouterr().out
    assert HOSTILE not in chain.stress([1])._repr_html_()


def test_a_stopped_test_keeps_the_scenarios_that_it_has(chain, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    late = chain.stress(time_limit=1e-6)
    assert (late.stop_reason, len(late.levels), late.skipped) == ("time_limit", 1, 15)
    monkeypatch.setattr(scenarios.StressTest, "_fail", interrupt)
    assert "Stopped early (interrupted), with 5 scenarios not run" in str(chain.stress())


@pytest.mark.parametrize(
    "options", [{"levels": [-1]}, {"levels": 0.5}, {"parties": ["Z"]}, {"parties": -1}]
)
def test_bad_scenarios_are_refused(chain, options):
    with pytest.raises(InputError, match=r"level|part"):
        chain.stress(**options)


def test_an_empty_batch():
    assert generate_batch(0).stress().to_dict()["failures"] == []


def test_two_generated_days_share_no_id_and_no_group():
    days = [generate_batch(60, seed=0, rules=True, date=f"2026-03-{day}") for day in (17, 18)]
    first, second = ({name for t in day.transactions for name in (t.id, t.group)} for day in days)
    assert first & second == {None}
    both = TransactionSettlement([*days[0].transactions, *days[1].transactions], days[0].accounts)
    assert len(both.transactions) == 120
