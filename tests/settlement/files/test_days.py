"""Dates, age, the direction of priorities and lots, from files and through carry-over."""

import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_mbo import HighsOptimizer, InputError, SlackCyclingOptimizer
from qiskit_mbo.settlement import TransactionSettlement
from support.desk import ISIN, PAYMENTS, beside, read, save

TODAY, TOMORROW = datetime.date(2026, 3, 17), datetime.date(2026, 3, 18)
SOLVERS = pytest.mark.parametrize("solver", [HighsOptimizer, SlackCyclingOptimizer])
FORMS = "%Y-%m-%d|%d.%m.%Y|%m/%d/%Y|%d-%b-%y|%d%b%Y|%B %d, %Y|%a, %d %b %Y|%Y%m%d|%Y-%m-%dT09:30Z"


def dated(*cells, header="Value Date"):
    return beside(PAYMENTS, ";".join([header, *(f'"{cell}"' for cell in cells)]))


@given(st.dates(datetime.date(2000, 1, 1), datetime.date(2060, 1, 1)))
@settings(max_examples=8)
@pytest.mark.parametrize("form", FORMS.split("|"))
def test_dates_as_people_write_them(tmp_path_factory, form, day):
    table = dated(day.strftime(form), TODAY.strftime(form))
    batch = read(tmp_path_factory.getbasetemp(), table, date=TODAY)
    assert [item.date for item in batch.transactions] == [day, TODAY]


def test_dates_as_spreadsheets_keep_them(tmp_path):
    cells = [TODAY, datetime.datetime(2026, 3, 17, 16, 5), 46098, "17 März 2026"]
    rows = [["payer", "payee", "amount", "ISD"], *(["A", "B", 1, cell] for cell in cells)]
    assert {item.date for item in read(tmp_path, {"Day": rows}, date=TODAY).transactions} == {TODAY}


def test_an_open_order_of_day_and_month_is_refused_only_where_it_counts(tmp_path):
    table = dated("03/04/2026", "04/04/2026")
    with pytest.raises(InputError, match=r"'03/04/2026' could be.*--date-order"):
        read(tmp_path, table, date=TODAY)
    for order, month in (("dmy", 4), ("mdy", 3)):
        assert (
            read(tmp_path, table, date=TODAY, date_order=order).transactions[0].date.month == month
        )
    shown = read(tmp_path, beside(table, "Trade Date;02/27/2026;"), date=TODAY)
    assert shown.transactions[0].date.month == 3
    batch = read(tmp_path, table)
    assert "--date" in batch.warnings[0]
    assert b"03/04/2026" in batch.write_output(batch.verify([]), tmp_path)["unsettled"].read_bytes()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (dated("T+2", "T+1"), "not a date"),
        (dated("17/03/2026", "03/18/2026"), "does not fit"),
        (dated(TODAY, TOMORROW, header="Posting Date"), "date=Posting Date"),
    ],
)
def test_doubtful_dates_are_refused(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, table, date=TODAY)


@SOLVERS
def test_a_later_trade_waits_for_its_day(tmp_path, solver):
    everything = read(tmp_path, dated(TODAY, TOMORROW))
    assert everything.verify(["T1", "T2"]).feasible
    assert "--date" in everything.warnings[0]
    batch = read(tmp_path, dated(TODAY, TOMORROW), date="2026-03-17")
    report = batch.solve(solver(seed=0))
    assert (report.settled, report.rate.count, report.rate.value) == (("T1",), 1, 1)
    assert str(report.blockers["T2"][0]) == "not due until 2026-03-18"
    assert batch.verify(["T2"]).violations == ("T2 settles but is not yet due",)
    paths = batch.write_output(report, tmp_path / "out")
    files = paths["unsettled"], paths["closing_accounts"]
    assert TransactionSettlement.from_files(*files, date=TOMORROW).verify(["T2"]).feasible


@SOLVERS
def test_a_fail_ages_and_then_outranks_newer_trades(tmp_path, solver):
    rules = {"oldest_first": True}
    first = read(tmp_path, PAYMENTS, "party,balance / A,15 / B,0 / C,15", date=TODAY, **rules)
    paths = first.write_output(first.solve(solver(seed=0)), tmp_path / "out")
    new = "id,payer,payee,amount,priority / N1,A,B,9, / N2,A,B,9, / N3,C,A,15,1"
    files = [paths["unsettled"], save(tmp_path / "new", new)], paths["closing_accounts"]
    for options, settled in ((rules, ("T2", "N3")), ({}, ("N1", "N2", "N3"))):
        batch = TransactionSettlement.from_files(*files, date=TOMORROW, **options)
        assert batch.solve(solver(seed=0)).settled == settled


@SOLVERS
@pytest.mark.parametrize(
    ("cells", "highest", "settled"),
    [
        ("1;2", "smallest", "T1"),
        ("1;2", None, "T2"),
        (";9", "smallest", "T2"),
        ("0;", "smallest", "T1"),
    ],
)
def test_which_way_priorities_run(tmp_path, solver, cells, highest, settled):
    table, accounts = beside(PAYMENTS, f"priority;{cells}"), "party,balance / A,20 / B,0"
    batch = read(tmp_path, table, accounts, highest_priority=highest)
    paths = batch.write_output(batch.verify([]), tmp_path / "out")
    carried = TransactionSettlement.from_files(
        paths["unsettled"], paths["closing_accounts"], highest_priority=highest
    )
    assert [own.solve(solver(seed=0)).settled for own in (batch, carried)] == [(settled,)] * 2


@SOLVERS
@pytest.mark.parametrize(
    ("header", "size", "quantity", "kind", "violation"),
    [
        ("Board Lot", 25, 75, "lot_size", "not in lots of 25"),
        ("Minimum Part", 30, 70, "minimum_part", "the minimum part is 30"),
    ],
)
def test_lots_and_least_parts(tmp_path, solver, header, size, quantity, kind, violation):
    table = f"id,buyer,seller,amount,ISIN,qty,partial,{header} / T1,A,B,200,{ISIN},100,yes,{size}"
    batch = read(tmp_path, table, f"party,asset,balance / A,EUR,181 / B,{ISIN},100")
    report = batch.solve(solver(seed=0))
    assert report.partial == {"T1": (2 * quantity, quantity)}
    assert [blocker.kind for blocker in report.blockers["T1"]] == ["account", kind]
    assert violation in batch.verify({"T1": (180, 90)}).violations[0]
    paths = batch.write_output(report, tmp_path / "out")
    carried = TransactionSettlement.from_files(paths["unsettled"], paths["closing_accounts"])
    (rest,) = carried.transactions
    assert (rest.quantity, getattr(rest, kind)) == (100 - quantity, size)
