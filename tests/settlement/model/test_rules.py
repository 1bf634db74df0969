"""Each rule on a batch small enough to work out on paper."""

import decimal
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest

from qiskit_mbo import InputError, UnsupportedModelError
from qiskit_mbo.algorithms import HighsOptimizer, SlackCyclingOptimizer
from qiskit_mbo.settlement import (
    Account,
    Blocker,
    Part,
    TopUp,
    Transaction,
    TransactionSettlement,
    paper_case,
)
from qiskit_mbo.translators import from_docplex_mp
from support.batches import whole_answers


def payments(balance, *amounts, objective="count", **rules):
    """A pays B each amount. A rule is a list with a value for each payment."""
    transactions = [
        Transaction(f"T{i + 1}", "A", "B", amount, **{k: v[i] for k, v in rules.items()})
        for i, amount in enumerate(amounts)
    ]
    return TransactionSettlement(
        transactions, [Account("A", None, balance), Account("B")], objective
    )


def solved(settlement):
    return settlement.solve(HighsOptimizer())


@pytest.mark.parametrize(
    ("name", "binaries", "continuous", "optima"),
    [
        ("dvp", 3, 0, {"011"}),
        ("facility", 3, 2, {"011"}),
        ("payments", 7, 0, {"0110011", "1000111", "1001011"}),
    ],
)
def test_paper_cases(name, binaries, continuous, optima):
    case = paper_case(name)
    program = case.to_quadratic_program()
    assert (program.get_num_binary_vars(), program.get_num_continuous_vars()) == (
        binaries,
        continuous,
    )
    feasible = [bits for bits, _ in whole_answers(case) if case.interpret(np.array(bits)).feasible]
    most = max(map(sum, feasible))
    assert {"".join(map(str, bits)) for bits in feasible if sum(bits) == most} == optima
    result = HighsOptimizer().solve(from_docplex_mp(case.to_docplex()))
    assert result.fval == case.interpret(result).objective == most


def test_facility_keeps_its_natural_coefficients_and_needs_its_credit():
    case = paper_case("facility")
    program = case.to_quadratic_program()
    pool = program.get_linear_constraint("pool_P1_F1")
    assert (pool.linear.to_dict(use_name=True), pool.rhs) == ({"l_P1_C": 1, "l_P1_S": 2}, 0)
    assert [variable.lowerbound for variable in program.variables[3:]] == [-2, 0]
    assert solved(case).credit_used == {("P1", "C"): 1}
    no_credit = [replace(account, credit_limit=0) for account in case.accounts]
    assert solved(TransactionSettlement(case.transactions, no_credit)).settled == ()


def test_rows_are_scaled_to_whole_numbers_and_idle_ones_dropped():
    (row,) = payments("0.3", "0.1", "0.25").to_quadratic_program().linear_constraints
    assert (row.linear.to_array().tolist(), row.rhs) == ([-10, -25], -30)
    assert payments(0.3, 0.1, 0.2).to_quadratic_program().linear_constraints == []


def test_one_cent_decides_beside_a_trillion_whatever_the_callers_decimal_context():
    with decimal.localcontext(prec=3):
        batch = payments(10**12, "999999999999.99", "0.02", "0.01", objective="value")
        report = solved(batch)
        overdrawn = batch.verify(["T1", "T2"])
    assert (report.settled, report.objective) == (("T1", "T3"), 10**12)
    assert overdrawn.violations == ("A cash closes at -0.01, 0.01 below 0",)


def test_links_and_hold():
    report = solved(payments(5, 9, 1, 1, after=[(), "T1", ()], hold=[False, False, True]))
    assert report.blockers == {
        "T1": (Blocker("account", "A", "cash", Decimal(4)),),
        "T2": (Blocker("after", name="T1"),),
        "T3": (Blocker("hold"),),
    }
    assert report.top_ups == (TopUp("account", "A", "cash", Decimal(4), ("T1",)),)
    assert solved(payments(5, 1, 5, 4, group=["G", "G", None])).settled == ("T3",)


def test_a_larger_priority_outranks_any_amount_below():
    batch = payments(10, 10, 1, 2, 3, priority=[1, 0, 0, 0])
    assert solved(batch).objective_by_priority == {1: 1, 0: 0}
    assert HighsOptimizer().solve(batch.to_quadratic_program()).x.tolist() == [1, 0, 0, 0]


def test_many_classes_are_refused_in_one_program_and_solved_one_by_one():
    amounts = [Decimal(10**6 + 7 * i) / 100 for i in range(10)]
    batch = payments(50010, *amounts, objective="value", priority=[i // 2 for i in range(10)])
    with pytest.raises(UnsupportedModelError, match="5 priority classes"):
        batch.to_quadratic_program()
    report = solved(batch)
    assert (report.settled, len(report.results)) == (("T6", "T7", "T8", "T9", "T10"), 5)
    with pytest.warns(UserWarning, match="may overlook"):
        payments(1, *amounts[:4], objective="value", priority=[0, 0, 1, 1]).to_quadratic_program()


@pytest.mark.parametrize(("blend", "settled"), [(0, ("T2", "T3")), (1, ("T1",))])
def test_blend_runs_from_count_to_value(blend, settled):
    batch = payments(10, 10, 1, 2)
    blended = TransactionSettlement(batch.transactions, batch.accounts, "blend", blend=blend)
    assert solved(blended).settled == settled


def test_partial_takes_no_qubit_and_rounds_to_whole_units():
    trade = Transaction("T1", "A", "B", 1000, "JPY", "S", 7, partial=True)
    batch = TransactionSettlement(
        [trade], [Account("A", "JPY", 500), Account("B", "S", 7)], "value"
    )
    assert batch.to_quadratic_program().get_num_binary_vars() == 0
    report = solved(batch)
    assert (report.partial, report.objective) == ({"T1": Part(Decimal(429), Decimal(3))}, 429)
    assert report.blockers["T1"] == (Blocker("account", "A", "JPY", Decimal(500)),)


def test_rounding_that_would_overdraw_is_mended_and_named():
    batch = TransactionSettlement(
        [
            Transaction("T1", "A", "B", 100, "EUR", "S", 10, partial=True),
            Transaction("T2", "B", "C", 100, "EUR", partial=True),
        ],
        [Account("A", "EUR", 55), Account("B", "S", 10), Account("C", "EUR")],
    )
    report = batch.interpret(np.array([0.55, 0.55]))
    assert report.partial == {"T1": (50, 5), "T2": (50, 0)}
    assert report.adjustments == ("T2 went from 55.00 EUR to 50.00 EUR to pass the exact audit",)
    assert batch.interpret(np.array([0.9, 0.2])).status == "INFEASIBLE"


def test_parts_are_refitted_when_rounding_each_down_loses():
    trades = [
        Transaction("T1", "A", "B", 60, "EUR", "S", 2, partial=True),
        Transaction("T2", "A", "B", 50, "EUR", "S", 2, partial=True),
    ]
    batch = TransactionSettlement(trades, [Account("A", "EUR", 60), Account("B", "S", 4)], "count")
    relaxed = HighsOptimizer().solve(batch.to_quadratic_program())
    assert batch.interpret(relaxed).settled == ("T2",)
    by_weight = [replace(item, weight=w) for item, w in zip(trades, (11, 10), strict=True)]
    report = TransactionSettlement(by_weight, batch.accounts, "weight").solve(
        SlackCyclingOptimizer(seed=0)
    )
    assert (report.settled, report.objective) == (("T1",), 11)
    assert "whole units" in report.adjustments[0]


def test_a_part_is_rounded_up_to_save_a_transaction_that_needs_it():
    batch = TransactionSettlement(
        [
            Transaction("T1", "A", "B", 100, "EUR", "S", 10, partial=True),
            Transaction("T2", "B", "A", 55, "EUR"),
        ],
        [Account("A", "EUR", 5), Account("B", "S", 10)],
    )
    report = batch.interpret(np.array([0.55, 1]))
    assert (report.settled, report.partial) == (("T2",), {"T1": (60, 6)})


@pytest.mark.parametrize(("amount", "settles"), [("90.00", True), ("90.01", False)])
@pytest.mark.parametrize("cash_haircut", [0, "0.5"])
def test_a_haircut_trims_collateral_but_not_debt(amount, settles, cash_haircut):
    cash = {"credit_limit": "unlimited", "exchange_factor": 1, "haircut": cash_haircut}
    accounts = [
        Account("A", "EUR", facility="F", **cash),
        Account("A", "S", 10, facility="F", exchange_factor=10, haircut=0.1),
        Account("B", "EUR"),
    ]
    report = solved(TransactionSettlement([Transaction("T1", "A", "B", amount, "EUR")], accounts))
    assert (bool(report.settled), report.adjustments) == (settles, ())
    if not settles:
        assert report.blockers["T1"] == (Blocker("facility", "A", "F", Decimal("0.01")),)


@pytest.mark.parametrize(
    ("party", "name", "warned"),
    [("A", "pool 1", True), ("A", "Pool2", False), ("B", "pool 1", False)],
)
def test_one_partys_facilities_that_look_alike_get_a_warning(party, name, warned):
    accounts = [
        Account("A", "EUR", facility="Pool1", exchange_factor=1),
        Account(party, "S", 10, facility=name, exchange_factor=1),
    ]
    warning = "These facilities look alike but are kept apart: 'Pool1 of A' and 'pool 1 of A'."
    assert TransactionSettlement([], accounts).warnings == ((warning,) if warned else ())


def test_a_party_has_several_facilities_that_do_not_help_each_other():
    accounts = [Account("B", "EUR")]
    for name, currency, security, held in (("F", "EUR", "S", 100), ("G", "USD", "U", 1)):
        accounts += [
            Account("A", currency, credit_limit=50, facility=name, exchange_factor=1),
            Account("A", security, held, facility=name, exchange_factor=1),
        ]
    trades = [Transaction("T1", "A", "B", 9, "EUR"), Transaction("T2", "A", "B", 9, "USD")]
    assert solved(TransactionSettlement(trades, accounts)).settled == ("T1",)


def test_an_account_below_its_limit_may_trade_but_not_get_worse():
    trades = [
        Transaction("T1", "B", "A", 3),
        Transaction("T2", "A", "B", 3),
        Transaction("T3", "A", "B", 4),
    ]
    report = solved(TransactionSettlement(trades, [Account("A", None, -10), Account("B")]))
    assert report.settled == ("T1", "T2")
    assert report.opened_below_limit == ("A cash opens at -10, below 0",)
    assert report.top_ups[0].amount == 14


def test_settling_nothing_stays_feasible_in_a_facility_deep_below_its_limit():
    pooled = {"facility": "F", "credit_limit": "unlimited"}
    accounts = [
        Account("A", "EUR", "-499999999999.99", exchange_factor=1, **pooled),
        Account("A", "JPY", 7, exchange_factor="0.0061", haircut="0.1", **pooled),
        Account("B", "EUR"),
    ]
    trades = [Transaction("T1", "A", "B", 3, "EUR"), Transaction("T2", "A", "B", 1, "JPY")]
    batch = TransactionSettlement(trades, accounts)
    assert batch.to_quadratic_program().is_feasible([0, 0, 0, 0])
    assert (solved(batch).settled, solved(batch).adjustments) == ((), ())


def test_currencies_are_never_added_without_rates():
    trades = [Transaction("T1", "A", "B", 10, "EUR"), Transaction("T2", "A", "B", 500, "JPY")]
    accounts = [Account("A", "EUR", 10), Account("A", "JPY", 500), Account("B", "EUR")]
    with pytest.raises(InputError, match="no rate for JPY"):
        TransactionSettlement(trades, accounts, "value", rates={"EUR": 1})
    rate = TransactionSettlement(trades, accounts).verify(["T1"]).rate
    assert (rate.value, rate.value_by_currency) == (None, {"EUR": 1, "JPY": 0})
    rated = TransactionSettlement(trades, accounts, "value", rates={"EUR": 1, "JPY": "0.006"})
    assert solved(rated).objective == 13


def test_a_free_delivery_settles_though_it_has_no_value():
    delivery = Transaction("T1", "A", "B", security="S", quantity=2)
    batch = TransactionSettlement([delivery], [Account("A", "S"), Account("B", "S", 2)], "value")
    assert solved(batch).settled == ("T1",)


@pytest.mark.parametrize(
    ("batch", "settled"),
    [(payments(1), ()), (payments(1, 1, hold=[True]), ()), (payments(2, 1, 1), ("T1", "T2"))],
)
def test_nothing_to_decide_with_the_default_optimizer(batch, settled):
    report = batch.solve()
    assert (report.status, report.settled) == ("SUCCESS", settled)
    assert batch.compare(report).gap == 0
    assert "SUCCESS" in str(report)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: payments(1, -1), "'T1': amount must not be negative"),
        (lambda: payments(1, float("nan")), "amount must be a finite number"),
        (lambda: payments(1, "1e999999"), "amount must be below"),
        (lambda: payments(1, 1, after=["T9"]), "'T9', which is not in the batch"),
        (lambda: payments(1, 1, hold=["no"]), "hold must be True or False"),
        (lambda: payments(1, 1, objective="weight"), "none for T1"),
        (lambda: payments(1, 1, objective="most"), "objective must be one of"),
        (lambda: payments(1, 1).interpret(np.array([0.5])), "'T1' must be 0 or 1"),
        (lambda: payments(1, 1).interpret(np.array([np.nan])), "'T1' must be 0 or 1"),
        (lambda: payments(1, 1).interpret(np.zeros(3)), "each of 1 transactions"),
        (lambda: Transaction("T1", "A", "B", 1, security="S"), "quantity is missing"),
        (lambda: Account("A", facility="F"), "exchange_factor is missing"),
        (lambda: Account("A", haircut=5), "5% is 0.05"),
        (lambda: TransactionSettlement([], [Account("A"), Account("A")]), "duplicate account"),
        (lambda: TransactionSettlement("a.csv", "b.csv"), "from_files"),
        (lambda: paper_case("other"), "dvp, facility, payments"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
