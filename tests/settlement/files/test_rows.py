"""Each row and sheet is read, or named as skipped with the reason."""

import random
import re
import tracemalloc
from collections import Counter

import pytest

from qiskit_mbo import InputError
from qiskit_mbo.settlement import TransactionSettlement, generate_batch
from qiskit_mbo.settlement.files import sources
from support.desk import CASH, ISIN, PAYMENTS, TRADES, beside, legs, read

HEADER = ["id", "payer", "payee", "amount"]
TWO = [("A", "B", 10, None, 0), ("A", "B", 20, None, 0)]


def test_the_report_opens_with_how_each_file_was_read(tmp_path):
    table = "Ref,Sender,Receiver,Amount,Crncy,Trader / T1,A,B,10.50,EUR,x / T2,A,B,700,JPY,y"
    report = read(tmp_path, f"Payments of the day / {table} / *** END ***").verify([])
    trades, accounts = report.to_dict()["inputs"]
    assert (trades["rows"], trades["totals"]) == (2, {"EUR": "10.50", "JPY": "700"})
    assert (trades["used"]["Crncy"], trades["ignored"]) == ("currency", ["Trader"])
    assert trades["skipped"] == ["row 1 (above the header)", "row 5 (a page's head or foot)"]
    assert (accounts["rows"], accounts["totals"]) == (4, {"EUR": "3000"})
    opening = str(report).split("\n\n")[0]
    for text in ("10.50 EUR, 700 JPY", "Crncy as currency", "ignored: Trader", "skipped: row 1"):
        assert text in opening


@pytest.mark.parametrize(
    ("total", "wrong"),
    [
        ("Total,,,{}", 30),
        ("Grand total,All,All,{}", 30),
        ("Summe: {}", 30),
        ("TRL,2,{}", 30),
        ("Total,,{},30", 2),
        ("Record count: {}", 2),
    ],
)
@pytest.mark.parametrize("place", ["{table} / {total}", "{total} / {table}"])
def test_a_control_total_is_checked(tmp_path, total, wrong, place):
    for figure, is_wrong in ((wrong, False), (77, True)):
        batch = read(tmp_path, place.format(table=PAYMENTS, total=total.format(figure)))
        assert (legs(batch), "gives 77" in " ".join(batch.warnings)) == (TWO, is_wrong)
        assert ("Rows may be missing" in " ".join(batch.warnings)) == is_wrong


def test_a_sum_with_no_label_must_add_up(tmp_path):
    assert legs(read(tmp_path, f"{PAYMENTS} / ,,,30")) == TWO
    with pytest.raises(InputError, match=r"row 4.*gives 35.*add up to 30"):
        read(tmp_path, f"{PAYMENTS} / ,,,35")


def test_subtotals_by_currency(tmp_path):
    table = beside(PAYMENTS, "ccy;EUR;JPY") + " / Total EUR,,1,10, / Total,,1,{},JPY"
    assert "missing" not in " ".join(read(tmp_path, table.format(20)).warnings)
    assert "gives 21" in " ".join(read(tmp_path, table.format(21)).warnings)


@pytest.mark.parametrize(
    "second",
    ["payee,ccy,amount,payer / B,EUR,20,A", "Late trades / id,payer,payee,amount / T2,A,B,20"],
)
def test_each_header_starts_a_table(tmp_path, second):
    assert legs(read(tmp_path, f"id,payer,payee,amount / T1,A,B,10 / {second}")) == TWO


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (f"T0,A,B,5 / {PAYMENTS}", "row 1.*above the header"),
        (f"T0 ,A ,B ,5  / {PAYMENTS}", "row 1.*above the header"),
        (f"{PAYMENTS} / Cancelled trades / id,payer,payee,amount / T3,A,B,5", "row 4.*alone"),
        (f"{PAYMENTS} / JPY / id,payer,payee,amount / T3,A,B,5", "row 4.*alone"),
        ({"Day": [HEADER], "Night": [["T2", "A", "B", 20]]}, "'Night', row 1.*--sheet"),
        ("<Document><FIToFICstmrCdtTrf><GrpHdr/></FIToFICstmrCdtTrf></Document>", "ISO 20022"),
        ("{1:F01AAAABBCCDDDD0000000000}{2:I543}{4: / :16R:GENL / -}", "SWIFT MT"),
        (":20:REF1 / :23B:CRED / :32A:260317EUR10,", "SWIFT MT"),
    ],
)
def test_what_may_be_a_record_is_not_passed_over(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, table)


def test_sheets_are_chosen_by_name_and_the_rest_accounted_for(tmp_path):
    book = {"Day": [HEADER, ["T1", "A", "B", 10]], "Night": [HEADER, ["T2", "A", "B", 20]]}
    with pytest.raises(InputError, match=r"'Day', 'Night'.*--sheet"):
        read(tmp_path, book)
    with pytest.raises(InputError, match="no sheet 'Noon'; the sheets are Day, Night"):
        read(tmp_path, book, sheet="Noon")
    assert legs(read(tmp_path, book, sheet=["day", "Night"])) == TWO
    batch = read(tmp_path, book, sheet="Night")
    assert legs(batch) == TWO[1:]
    assert batch.verify([]).to_dict()["inputs"][0]["skipped"] == ["sheet 'Day' (not named)"]


def test_cash_and_securities_in_two_tables_of_one_file(tmp_path):
    batch = read(tmp_path, TRADES, f"{CASH} / Securities / party,isin,quantity / B,{ISIN},12")
    assert batch.verify(["T1", "T2"]).closing_balances["A", ISIN] == 12


def test_memory_follows_the_file(tmp_path):
    read(tmp_path, PAYMENTS)
    tracemalloc.start()
    try:
        read(tmp_path, PAYMENTS)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_running_out_of_memory_is_an_input_error(tmp_path, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(sources, "csv_tables", exhausted)
    with pytest.raises(InputError, match="not enough memory"):
        read(tmp_path, PAYMENTS)


@pytest.mark.parametrize(
    ("odd", "end", "last", "skipped"),
    [
        (" T0 , B,A,5 ", "\n", ("C", "A"), []),
        ("", "\r\n", ("C", "A"), []),
        ("Total,,,4497", "\r", ("C", "A"), ["row 1502 (a total)"]),
        ("id,payer,payee,amount", "\n", ("C", "A"), ["row 1502 (the header again)"]),
        ("payee,payer,id,amount", "\r\n", ("B", "A"), []),
    ],
)
def test_an_odd_row_is_noticed_far_down_a_file(tmp_path, odd, end, last, skipped):
    rows = [",".join(HEADER), *(f"T{n},A,B,{n % 7}" for n in range(1, 1501)), odd, "C,A,B,1"]
    batch = read(tmp_path, end.join(rows))
    assert (batch.transactions[-1].id, batch.transactions[-1].payer) == last
    assert len(batch.transactions) == 1501 + ("T0" in odd)
    assert batch.verify([]).to_dict()["inputs"][0]["skipped"] == skipped


def test_a_long_batch_is_read_back_as_it_was_written(tmp_path):
    batch = generate_batch(1500, seed=1, rules=True)
    again = TransactionSettlement.from_files(**batch.to_files(tmp_path))
    assert (again.transactions, again.accounts) == (batch.transactions, batch.accounts)


_HEADERS = """id payer payee amount ccy ISIN qty price Status Side Account Counterparty Deliverer
    Receiver date lot_size partial after Accrued priority Note party balance Type"""
HEADERS = _HEADERS.split()
CELLS = [
    *("", "-", "A", "B", "T1", "0", "1", "-5", "1,5", "1e400", "99.5%", "€3", "EUR", ISIN, "Buy"),
    *("Total", "Cancelled", "FOP", "yes", "03/04/26", "0001", "#N/A", "DBIT", "²", "2 rows", "id"),
]


def test_any_table_is_refused_by_name_or_has_each_row_accounted_for(tmp_path):
    draw, outcomes = random.Random(0), Counter()
    for _ in range(200):
        headers = draw.sample(HEADERS, draw.randint(0, 2))
        columns = (";".join([h, *(f'"{draw.choice(CELLS)}"' for _ in "12")]) for h in headers)
        rows = (draw.choices(CELLS[1:], k=draw.randint(1, 3)) for _ in range(draw.randint(0, 2)))
        more = [",".join(f'"{cell}"' for cell in row) for row in rows]
        table = " / ".join([beside(draw.choice([PAYMENTS, TRADES]), *columns), *more])
        try:
            batch = read(tmp_path, table, date=draw.choice([None, "2026-03-17"]))
        except InputError as error:
            outcomes["refused" if "t.csv" in str(error) else table] += 1
            continue
        trades = batch._batch.readings[0]
        spans = re.findall(r"(\d+)(?:-(\d+))?", " ".join(trades.skipped))
        skipped = sum(int(last or first) - int(first) + 1 for first, last in spans)
        assert (trades.rows >= 2, trades.rows + skipped) == (True, 2 + len(more)), table
        outcomes["with rows skipped" if skipped else "read"] += 1
    assert outcomes.keys() == {"read", "with rows skipped", "refused"}
    assert outcomes["read"] >= 30
