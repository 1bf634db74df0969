"""Exports that mislead, and our own files on the days after. The cases are model-labelled."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

from qiskit_mbo import InputError
from qiskit_mbo.settlement import TransactionSettlement
from support.desk import CASH, ISIN, PAYMENTS, TRADES, beside, legs, read, save

STORED = Path(__file__).parents[2] / "stored"
ONE_TRADE = [("A", "B", 100, ISIN, 10)]
BOTH_SIDES = (
    "Instruction ID,Match Ref,Movement,Deliverer,Receiver,ISIN,Qty,Amount,Status"
    f" / I1,M1,DELI,B,A,{ISIN},10,100,Pending / I2,M1,RECE,B,A,{ISIN},10,100,Pending"
)


def live(batch):
    return [t.id for t in batch.transactions if not (t.status or t.hold)]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Buyer Name,Buyer,Seller,Seller Name,ISIN,Qty,Amount", "Alder,A,B,Birch,{},10,100"),
        ("Buyer,Buyer BIC,Seller,Seller BIC,ISIN,Qty,Amount", "Alder,A,Birch,B,{},10,100"),
        ("buyer,seller,SEDOL,ISIN,Qty,Amount", "A,B,4846288,{},10,100"),
        ("source,account,counterparty,side,ISIN,Qty,Amount", "OMS,A,B,BUY,{},10,100"),
        ("buyer,seller,ISIN,Qty,Amount,Fees,Net Amount", "A,B,{},10,98,2,100"),
        ("buyer,seller,ISIN,Qty,Amount (USD),Net Amount,Ccy", "A,B,{},10,108,100,EUR"),
        ("buyer,seller,ISIN,Qty,Amount (EUR '000)", "A,B,{},10,0.1"),
        ("buyer,seller,ISIN,Qty,Price (pence)", "A,B,{},10,1000"),
        ("buyer,seller,ISIN,Qty,Amount,CSDR Eligible,Block Trade", "A,B,{},10,100,N,Y"),
        (
            "buyer,seller,ISIN,Qty,Amount,product,ctry,Issuer",
            "A,B,{},10,100,Reverse Repo,DK,Manulife",
        ),
    ],
)
def test_the_cells_and_the_accounts_decide(tmp_path, header, row):
    assert legs(read(tmp_path, f"{header} / {row.format(ISIN)}")) == ONE_TRADE


@pytest.mark.parametrize(
    "accounts",
    [
        f"Name,Participant,ISIN,Ccy,Balance / Alder,A,,EUR,7 / Birch,B,{ISIN},EUR,3",
        f"Bank,BIC,asset,Amount,Quantity / Alder,A,EUR,7, / Birch,B,{ISIN},,3",
        f"party,asset,Balance,Blocked,Available / A,EUR,9,2,7 / B,{ISIN},3,0,3",
        f'party,asset,balance / A,EUR," € 7.00 " / B,{ISIN},3 / B,EUR," € -   "',
    ],
)
def test_accounts_as_custodians_list_them(tmp_path, accounts):
    listed = [(a.party, a.asset, a.balance) for a in read(tmp_path, TRADES, accounts).accounts]
    assert [account for account in listed if account[2]] == [("A", "EUR", 7), ("B", ISIN, 3)]


def test_the_two_instructions_of_a_match_are_one_trade(tmp_path):
    assert legs(read(tmp_path, BOTH_SIDES)) == ONE_TRADE
    for status in ("Hold", "Cancelled"):
        assert live(read(tmp_path, BOTH_SIDES.removesuffix("Pending") + status)) == []
    assert legs(read(tmp_path, BOTH_SIDES.replace("I2,M1", "I2,M2"))) == ONE_TRADE * 2
    for table in (BOTH_SIDES.replace("Match Ref", "Note"), BOTH_SIDES.replace("RECE", "DELI")):
        with pytest.raises(InputError, match="twice"):
            read(tmp_path, table)


@pytest.mark.parametrize(
    ("columns", "left"),
    [
        (["Status;NEWM;CANC", "Previous Ref;;T1"], []),
        (["Custodian Matched;Y;N"], ["T1"]),
        (["Custodian Status;Matched;Unmatched"], ["T1"]),
        (["Recon Status;Open;Unmatched", "state;OK;TX"], ["T1", "T2"]),
    ],
)
def test_what_stops_a_row(tmp_path, columns, left):
    assert live(read(tmp_path, beside(PAYMENTS, *columns))) == left


def test_a_bare_date_yields_to_the_day_due(tmp_path):
    table = beside(PAYMENTS, "Date;2026-03-13;2026-03-17", "Settles On;2026-03-17;2026-03-19")
    assert [t.date.day for t in read(tmp_path, table, date="2026-03-17").transactions] == [17, 19]


def test_all_or_none_forbids_parts(tmp_path):
    for columns in ({}, {"partial": "All or None"}):
        batch = read(tmp_path, beside(PAYMENTS, "All or None;Y;N"), columns=columns)
        assert [item.partial for item in batch.transactions] == [False, True]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (beside(PAYMENTS, "Booking Status;Booked;Pending"), "in the balances already"),
        (beside(PAYMENTS, "Message Function;NEWM;CANC"), "'Message Function'"),
        (beside(PAYMENTS, "Message Type;NEWM;CANC"), "'Message Type'"),
        (beside(PAYMENTS, "Original Ref;;T1"), "replaces=Original Ref"),
        (beside(PAYMENTS, "Date;2026-03-17;2026-03-17", "Cycle;T+2;T+2"), "day of the trade"),
        ("Buyer,Seller,Pair,Amount,Ccy / A,B,EUR/USD,50,EUR", "'Pair'"),
        ("Buyer,Seller,Trade Amount,Trade Ccy,Settlement Ccy / A,B,160,JPY,EUR", "'Trade Ccy'"),
        (
            f"buyer,seller,ISIN,Qty,Price,Amount,Local Ccy,Ccy / A,B,{ISIN},2,80,160,JPY,EUR",
            "Local",
        ),
        (f"buyer,seller,ISIN,Class,Qty,Price / A,B,{ISIN},Government Bond,10,98.5", "per hundred"),
        (f"buyer,seller,ISIN,Security Name,Qty,Price / A,B,{ISIN},DBR 2.5% 31,10,98.5", "hundred"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, table, date="2026-03-17")


@pytest.mark.parametrize(
    ("header", "row"),
    [("Qty,Rate", "10,10"), ("Qty,Gross", "10,100"), ("Qty,Open Qty,Amount", "25,10,250")],
)
def test_following_the_advice_gives_the_right_trade(tmp_path, header, row):
    table, columns = f"buyer,seller,ISIN,{header} / A,B,{ISIN},{row}", {}
    with pytest.raises(InputError):
        read(tmp_path, table)
    for _ in range(3):
        try:
            batch = read(tmp_path, table, columns=columns)
        except InputError as error:
            advice = shlex.split(re.search(r'--column ("[^"]+"|[\w=]+)', str(error))[1])[0]
            columns |= [advice.split("=")]
    assert legs(batch) == ONE_TRADE


def test_merged_cells_belong_to_each_row_and_a_debit_shows(tmp_path):
    rows = [["T1", "A", "B", 10, "G", "Cancelled"], ["T2", None, "B", 20], [], ["T3", "A", "B", 5]]
    path = save(
        tmp_path / "t", {"Day": [["id", "payer", "payee", "amount", "group", "status"], *rows]}
    )
    book = openpyxl.load_workbook(path)
    for cells in ("B2:B4", "E2:E5", "F2:F3"):
        book.active.merge_cells(cells)
    book.save(path)
    batch = TransactionSettlement.from_files(path, save(tmp_path / "a", CASH))
    assert [(t.payer, t.group, t.status) for t in batch.transactions] == [
        *[("A", "G", "cancelled")] * 2,
        ("A", "G", None),
    ]
    book = openpyxl.load_workbook(
        held := save(tmp_path / "a", {"S": [["party", "balance"], ["A", 9]]})
    )
    book.active["B2"].number_format = '0.00" Dr";0.00" Cr"'
    book.save(held)
    with pytest.raises(InputError, match="balance 9 is shown as a debit"):
        TransactionSettlement.from_files(path, held)


@pytest.mark.parametrize(
    "options",
    [
        {"ignore_columns": ["Status", "Amount", "Partial", "Balance", "Credit Limit"]},
        {"columns": {"amount": "Net", "payer": "payee", "balance": "Saldo"}},
        {"decimal": ","},
        {"mapping": {"transactions": {"x": {"columns": {"amount": "ignore", "payee": "payer"}}}}},
    ],
)
def test_our_own_files_are_read_one_way(tmp_path, options):
    table = beside(TRADES.replace("100,", "100.25,"), "Matched;N;Y", "Net;7;7")
    accounts = f"party,asset,balance,credit_limit / A,EUR,20.50,3 / B,EUR,0, / B,{ISIN},2"
    batch = read(tmp_path, table, accounts, ignore_columns="Net")
    paths = batch.write_output(batch.verify(["T2"]), tmp_path / "out")
    files = paths["unsettled"], paths["closing_accounts"]
    plain, told = (TransactionSettlement.from_files(*files, **own) for own in ({}, options))
    assert (told.transactions, told.accounts) == (plain.transactions, plain.accounts)
    assert (legs(told), live(told)) == (legs(batch)[:1], [])
    assert batch.verify(paths["settled"], **options).settled == ("T2",)


def test_a_new_row_updates_or_cancels_a_carried_one_when_asked(tmp_path):
    table = beside(f"{PAYMENTS} / T3,A,B,30", "Status;Unmatched;Open;Open", "group;G;;G")
    first = read(tmp_path, table, date="2026-03-17", oldest_first=True)
    paths = first.write_output(first.verify([]), tmp_path / "out")
    new = (
        "id,payer,payee,amount,Status,group / N1,A,B,1,,G / T2,,,,Cancelled, / T1,A,B,11,Matched,G"
    )
    files = [paths["unsettled"], save(tmp_path / "new", new)], paths["closing_accounts"]
    with pytest.raises(InputError, match=r"(?s)duplicate id 'T1'.*--update-carried"):
        TransactionSettlement.from_files(*files)
    batch = TransactionSettlement.from_files(*files, update_carried=True)
    assert [
        (t.id, t.amount, t.status, t.group, t.date and t.date.day) for t in batch.transactions
    ] == [
        ("T1", 11, None, "G_carried", 17),
        ("T2", 20, "cancelled", None, 17),
        ("T3", 30, None, "G_carried", 17),
        ("N1", 1, None, "G", None),
    ]


@pytest.mark.parametrize(
    ("cells", "highest", "top", "said"),
    [
        ("0001;0004", None, "T1", "0001 is the highest"),
        ("0001;0004", "largest", "T2", None),
        ("0001;0004", "smallest", "T1", None),
        ("0001;0010", None, "T2", "the largest is the highest"),
    ],
)
def test_it_is_said_which_way_padded_priorities_run(tmp_path, cells, highest, top, said):
    batch = read(tmp_path, beside(PAYMENTS, f"priority;{cells}"), highest_priority=highest)
    assert batch.transactions[next(iter(batch._objective.classes.values()))[0]].id == top
    assert [said in text and "--highest-priority" in text for text in batch.warnings] == [
        True
    ] * bool(said)


@pytest.mark.parametrize("release", ["version1", "version2"])
def test_extra_columns_that_a_release_read_and_wrote(release):
    folder = STORED / release / "extra-columns"
    day = TransactionSettlement.from_files(folder / "transactions.csv", folder / "accounts.csv")
    left = TransactionSettlement.from_files(
        folder / "unsettled.csv", folder / "closing_accounts.csv"
    )
    report = day.verify(folder / "settled.csv")
    assert (report.feasible, report.settled, day.warnings) == (True, ("T1",), ())
    assert (legs(left), live(left), left.warnings) == (legs(day)[1:], ["T2", "T3"], ())
    assert {(a.party, a.asset): a.balance for a in left.accounts} == report.closing_balances
    for new, old in zip(left.transactions, day.transactions[1:], strict=True):
        assert [text for _, text in new.details] == [text for _, text in old.details]


def test_verify_and_map_do_not_import_qiskit(tmp_path):
    files = [str(save(tmp_path / n, t)) for n, t in (("t", PAYMENTS), ("a", CASH), ("x", "T1"))]
    script = (
        "import sys; from qiskit_mbo.cli import main; files = sys.argv[1:]\n"
        "assert main(['verify', *files]) == main(['map', *files[:2]]) == 0\n"
        "assert not {'qiskit', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, *files], check=True, capture_output=True)
