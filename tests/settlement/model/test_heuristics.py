"""The greedy start and the annealing of batches with rules, against enumeration and HiGHS."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings

from qiskit_mbo import InputError
from qiskit_mbo.algorithms import DecompositionOptimizer, HighsOptimizer, SlackCyclingOptimizer
from qiskit_mbo.cli import main
from qiskit_mbo.settlement import Transaction, TransactionSettlement, generate_batch
from qiskit_mbo.settlement.audit import audit
from qiskit_mbo.settlement.model import annealing, search
from qiskit_mbo.settlement.model.outcome import Outcome
from qiskit_mbo.settlement.model.rounding import round_to_units
from support.batches import batches, is_allowed, parts_in
from support.coarse import best_worth, coarse_batch, worth


def annealed(batch, seed=0):
    """The report of the annealer's own answer, which nothing has repaired."""
    annealer = annealing.BatchAnnealer(batch._batch, batch._objective, np.random.default_rng(seed))
    annealer.start_near()
    assert not audit(batch._batch, annealer.answer).violations
    annealer.anneal(np.inf)
    return batch._report(Outcome(annealer.answer))


def brief(**options):
    return DecompositionOptimizer(SlackCyclingOptimizer(maxiter=2, restarts=0), **options)


def ranks(report):
    return list(map(float, report._by_class.values()))


@pytest.mark.parametrize("seed", range(40))
def test_annealing_matches_enumeration_in_coarse_units(seed):
    batch, oldest_first = coarse_batch(seed)
    report = annealed(batch)
    assert report.feasible
    assert worth(batch, oldest_first, parts_in(report, batch)) == best_worth(batch, oldest_first)


@settings(phases=[Phase.generate], max_examples=40)
@given(batches(wide=False))
def test_chains_keep_every_rule_without_repair(batch):
    assert is_allowed(batch, parts_in(annealed(batch), batch))


@pytest.mark.parametrize("seed", range(4))
def test_annealing_is_level_with_highs_in_every_class(seed):
    options = {"objective": ("value", "count")[seed % 2], "oldest_first": seed > 1}
    batch = generate_batch(80, seed=seed, rules=True, **options)
    best = ranks(batch.solve(HighsOptimizer()))
    assert ranks(annealed(batch)) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("greedy_start", [True, False])
@pytest.mark.parametrize("local_search", [True, False])
def test_each_heuristic_is_named_with_its_gain_and_has_a_switch(greedy_start, local_search):
    batch = generate_batch(30, seed=0, rules=True, objective="value")
    report = batch.solve(brief(greedy_start=greedy_start, local_search=local_search, seed=0))
    parts = report.results[0].contributions
    assert ("greedy_start" in parts, "local_search" in parts) == (greedy_start, local_search)
    if local_search:
        assert report.result.found_by in parts
        assert sum(part.gain for part in parts.values()) == pytest.approx(float(report.objective))


@pytest.mark.parametrize("rules", [True, False])
@pytest.mark.parametrize("make", [DecompositionOptimizer, SlackCyclingOptimizer, HighsOptimizer])
def test_no_limit_gives_less_than_the_queue(make, rules):
    batch = generate_batch(100, seed=0, rules=rules, objective="value")
    report = batch.solve(make(time_limit=1e-6, seed=0))
    assert report.feasible
    assert ranks(report) >= ranks(batch._report(Outcome(report._baselines.queue)))
    assert report.objective > 0


def test_with_no_time_for_a_program_the_heuristics_are_named_in_the_report(monkeypatch):
    monkeypatch.setattr(search, "TUNING", search.StageTuning(grace=0.0))
    report = generate_batch(100, seed=0, rules=True).solve(brief(time_limit=1e-9))
    assert report.result is None
    assert "greedy start (1 improvement" in report.adjustments[0]
    assert report.rate.count > report.gross_rate.count


def test_a_seed_repeats_and_a_checkpoint_resumes_from_its_own_start(tmp_path, monkeypatch):
    batch, path = generate_batch(40, seed=0, rules=True, objective="value"), tmp_path / "run"
    first = batch.solve(brief(seed=0, checkpoint=path))
    assert batch.solve(brief(seed=0))._answer == first._answer
    monkeypatch.delattr(annealing.BatchAnnealer, "anneal")
    again = batch.solve(brief(checkpoint=path))
    assert (again._answer, again.result.contributions) == (
        first._answer,
        first.result.contributions,
    )
    with pytest.raises(InputError, match="another problem"):
        generate_batch(41, seed=0, rules=True).solve(brief(checkpoint=path))


def test_an_interrupt_keeps_the_best_so_far_and_stores_nothing(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(annealing.BatchAnnealer, "_cool", interrupt)
    report = generate_batch(60, seed=0, rules=True).solve(brief(checkpoint=tmp_path / "run"))
    assert (report.feasible, report.result.stop_reason) == (True, "interrupted")
    assert report.rate.count > report.gross_rate.count
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("make", [brief, HighsOptimizer])
def test_the_last_result_reads_back_as_the_answer(make):
    batch = generate_batch(60, seed=0, rules=True, objective="value")
    report = batch.solve(make(seed=0))
    assert batch.interpret(report.result)._answer == report._answer


@pytest.mark.parametrize("seed", range(2))
def test_rounding_many_parts_loses_little(seed, monkeypatch):
    monkeypatch.setattr("qiskit_mbo.settlement.model.rounding._MAX_FREE_PARTS", 0)
    made = generate_batch(200, seed=seed)
    items = [replace(item, partial=True) for item in made.transactions]
    batch = TransactionSettlement(items, made.accounts, "value")
    relaxed = HighsOptimizer().solve(batch.to_quadratic_program())
    answer, _ = round_to_units(batch._batch, batch._objective, relaxed.x, "", refit_seconds=1000)
    report = batch._report(Outcome(answer))
    assert report.feasible
    assert float(report.objective) >= 0.995 * relaxed.fval


def test_only_some_of_a_very_large_batch_goes_to_the_optimizer(monkeypatch):
    monkeypatch.setattr(search, "TUNING", search.StageTuning(most_free=10))
    report = generate_batch(60, seed=0, rules=True).solve(brief(seed=0, presolve=False))
    assert (report.feasible, report.result.num_qubits) == (True, 10)


@pytest.mark.parametrize("change", [{"amount": 10**6}, {"weight": 0}, {"amount": 0}])
def test_items_that_are_hopeless_worthless_or_empty(change):
    made = generate_batch(2, seed=0)
    fields = {"amount": 1, "currency": "EUR", "weight": 1, "partial": True, "lot_size": 1} | change
    items = [Transaction("T1", "P1", "P2", **fields), Transaction("T2", "P1", "P2", **fields)]
    items = [replace(item, minimum_part=item.amount // 3 or None) for item in items]
    items.append(Transaction("T3", "P1", "P2", 10**9, "EUR", weight=0, partial=True, after="T4"))
    items.append(Transaction("T4", "P1", "P2", 1, "EUR", hold=True))
    batch = TransactionSettlement(items, made.accounts, "weight")
    assert batch.solve().objective == batch.solve(HighsOptimizer()).objective


def test_a_checkpoint_is_refused_after_any_balance_has_changed(tmp_path):
    batch, path = generate_batch(30, seed=0, rules=True), tmp_path / "run"
    batch.solve(brief(seed=0, checkpoint=path))
    for at in (0, -1):
        accounts = list(batch.accounts)
        accounts[at] = replace(accounts[at], balance=accounts[at].balance + 1000)
        with pytest.raises(InputError, match=r"run\.start: .* another problem"):
            TransactionSettlement(batch.transactions, accounts).solve(brief(checkpoint=path))


def test_a_start_that_cannot_be_written_costs_only_a_warning(tmp_path):
    batch = generate_batch(30, seed=0, rules=True)
    (tmp_path / "run.start").symlink_to(tmp_path / "gone" / "start")
    with pytest.warns(RuntimeWarning, match="run.start"):
        report = batch.solve(brief(seed=0, checkpoint=tmp_path / "run"))
    assert report._answer == batch.solve(brief(seed=0))._answer


def test_a_later_class_starts_afresh_when_an_earlier_one_improves(tmp_path):
    made = generate_batch(40, seed=0)
    items = [replace(t, priority=int(at < 30)) for at, t in enumerate(made.transactions)]
    batch = TransactionSettlement(items, made.accounts, "value")
    off = dict.fromkeys(("repair", "local_search", "warm_start", "presolve"), False)
    first, second = (
        batch.solve(
            SlackCyclingOptimizer(
                max_jobs=cap, shots=16, seed=0, checkpoint=tmp_path / "run", **off
            )
        )
        for cap in (4, 120)
    )
    assert second.results[0].fval > first.results[0].fval
    assert first.results[1].jobs_used < second.results[1].jobs_used <= 60


@pytest.mark.parametrize(
    "place", ["search._save", "search.finishing", "search.to_program", "search.round_to_units"]
)
def test_an_interrupt_after_the_annealing_keeps_its_answer(place, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    batch = generate_batch(30, seed=0, rules=True)
    best = ranks(annealed(batch))
    monkeypatch.setattr(f"qiskit_mbo.settlement.model.{place}", interrupt)
    report = batch.solve(brief(seed=0, checkpoint=tmp_path / "run"))
    assert (report.feasible, ranks(report)) == (True, pytest.approx(best, rel=1e-3))
    assert "interrupted" in f"{report.adjustments} {report.result and report.result.stop_reason}"


def test_a_dry_run_plans_the_run_that_follows(tmp_path, capsys):
    paths = generate_batch(40, seed=0, rules=True).to_files(tmp_path).values()
    command = [
        "settle",
        *map(str, paths),
        "--seed",
        "0",
        "--max-jobs",
        "6",
        "--no-presolve",
        "--json",
    ]
    assert main([*command, "--dry-run"]) == main(command) == 0
    plan, report = map(json.loads, capsys.readouterr().out.splitlines())
    (search,) = report["searches"]
    assert plan["num_qubits"] == search["num_qubits"]
    assert search["jobs_used"] <= plan["jobs"] <= 6
