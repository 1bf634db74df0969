"""Each column is read, known to be harmless, or refused by name."""

from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_mbo import HighsOptimizer, InputError
from support.desk import CASH, ISIN, PAYMENTS, TRADES, beside, legs, read

BALANCES = "party,balance / A,100 / B,50"
HARMLESS = [
    *("Trader;Bob;Sal", "Book;FI-EUR;FX-USD", "Desk;Long;Short", "Strategy;Buy;Sell"),
    *("Comment;please hold;call back", "Purpose;Salary;Cancellation fee", "State;NY;CA"),
    *("Client Status;Gold;Silver", "KYC Status;Approved;Pending", "Type;MT103;MT202"),
    *("Time;08:00;09:15", "Trade Date;2026-03-13;2026-03-14", "Cost Centre;4711;4712"),
    *("Status;Pending;Matched", "Rating;A;B", "FX Rate;1.08;1.09", "Invoice;INV1;INV2"),
    *("Cancelled;N;N", "Direction;OUT;OUT", "Notes;#1;=2"),
]


@settings(max_examples=30)
@given(st.lists(st.sampled_from(HARMLESS), max_size=6, unique=True), st.randoms())
def test_harmless_columns_change_nothing_in_any_order(tmp_path_factory, columns, random):
    folder = tmp_path_factory.getbasetemp()
    rows = [row.split(",") for row in beside(PAYMENTS, *columns).split(" / ")]
    order = random.sample(range(len(rows[0])), len(rows[0]))
    batch = read(folder, " / ".join(",".join(row[at] for at in order) for row in rows))
    assert (legs(batch), batch.warnings) == ([("A", "B", n, None, 0) for n in (10, 20)], ())
    paths = batch.write_output(batch.verify(["T1"]), folder / "out")
    assert batch.verify(paths["settled"]).settled == ("T1",)
    carried = type(batch).from_files(paths["unsettled"], paths["closing_accounts"])
    assert legs(carried) == legs(batch)[1:]


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        ("Instr. Status;Matched;CANCELLED", "cancelled"),
        ("Status;NEW;CXL", "cancelled"),
        ("PrcgSts;PACK;CAND", "cancelled"),
        ("Zustand;offen;storniert", "cancelled"),
        ("Anything;Live;Withdrawn", "cancelled"),
        ("IsCancelled;FALSE;TRUE", "cancelled"),
        ("Cancel Reason;;duplicate|Comment;;Cancelled|Status;Open;Cancelled", "cancelled"),
        ("Match Status;M;U", "unmatched"),
        ("Mtchg Sts;MACH;NMAT", "unmatched"),
        ("HldInd;false;true", "hold"),
        ("Hold Reason;;credit|Hold/Release;Release;Hold", "hold"),
        ("Status;Failing;Settled|Settled Amount;0;20", "settled"),
    ],
)
def test_a_stopped_instruction_does_not_settle_and_says_why(tmp_path, columns, kind):
    batch = read(tmp_path, beside(PAYMENTS, *columns.split("|")))
    report = batch.solve(HighsOptimizer())
    assert (report.settled, report.rate.count) == (("T1",), 1)
    assert [blocker.kind for blocker in report.blockers["T2"]] == [kind]
    assert not batch.verify(["T2"]).feasible
    paths = batch.write_output(report, tmp_path / "out")
    assert batch.verify(paths["settled"]).settled == ("T1",)
    carried = type(batch).from_files(paths["unsettled"], paths["closing_accounts"])
    left = {id: blockers[0].kind for id, blockers in carried.verify([]).blockers.items()}
    assert left == ({} if kind in ("cancelled", "settled") else {"T2": kind})


def test_what_is_tied_to_a_cancelled_trade_is_carried_on_hold(tmp_path):
    batch = read(tmp_path, beside(PAYMENTS, "Status;Open;Void", "after;T2;"))
    report = batch.solve(HighsOptimizer())
    assert "Beyond funding: 1 transaction" in str(report)
    paths = batch.write_output(report, tmp_path / "out")
    (left,) = type(batch).from_files(paths["unsettled"], paths["closing_accounts"]).transactions
    assert (left.id, left.hold, left.after) == ("T1", True, ())


@pytest.mark.parametrize(
    ("table", "column"),
    [
        *(
            (PAYMENTS, column)
            for column in (
                *("Status;Open;Closed", "Status;Pending;Cancel Requested", "Action;New;Delete"),
                *("Hold Reason;;credit", "Cancel Date;;2026-03-01", "Comment;fine;Cancelled"),
                *("Active;Y;N", "D/C;D;C", "Sign;+;-", "Currency Name;Euro;Yen", "Rank;1;2"),
                *("Amount Unit;thousands;thousands", "Linked To;;T1", "Net Amount;9;19"),
                *("Remaining Amount;10;5", f"Paper;{ISIN};{ISIN}", "Deliverer;C;B"),
                *("Settled Amount;0;5", "Split;Y;N", "Basket;B1;B1"),
            )
        ),
        *(
            (TRADES, column)
            for column in ("Accrued Interest;1.2;0", "Min Qty;5;1", "Settlement Ccy;USD;EUR")
        ),
    ],
)
def test_a_doubtful_column_is_refused_until_it_is_ignored(tmp_path, table, column):
    header = column.split(";")[0]
    with pytest.raises(InputError, match=f"column '{header}'.*--ignore-column"):
        read(tmp_path, beside(table, column))
    batch = read(tmp_path, beside(table, column), ignore_columns=header)
    assert (legs(batch), batch.warnings) == (legs(read(tmp_path, table)), ())
    paths = batch.write_output(batch.verify([]), tmp_path / "out")
    carried = type(batch).from_files(paths["unsettled"], paths["closing_accounts"])
    assert legs(carried) == legs(batch)


@pytest.mark.parametrize("header", ["Whg", "Trade Ccy", "Settle Curr.", "Unit"])
def test_currencies_are_known_by_their_codes(tmp_path, header):
    batch = read(tmp_path, beside(PAYMENTS, f"{header};EUR;JPY"))
    assert [item.currency for item in batch.transactions] == ["EUR", "JPY"]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Buyer,Seller,Consideration,ISIN-Nr.,Stück/Nominal", "A,B,50,{},10"),
        ("Käufer,Verkäufer,Betrag,Papier,Stk", "A,B,50,{},10"),
        ("Delivering Party,Receiving Party,Sec ID,Qty,Countervalue", "B,A,{},10,50"),
        ("Deliver To,Deliver From,Stock,Units,Cash Amount", "A,B,{},10,50"),
        ("Portfolio,Broker,Side,Symbol,Quantity,Price", "A,B,BUY,{},10,5"),
        ("Firm,Cpty,B/S,ISIN,Quantity,Net Cash", "B,A,S,{},-10,50"),
        ("Party,Counterparty,Movement,ISIN,Quantity,Amount", "B,A,DELI,{},10,50"),
    ],
)
def test_one_trade_in_each_layout(tmp_path, header, row):
    assert legs(read(tmp_path, f"{header} / {row.format(ISIN)}")) == [("A", "B", 50, ISIN, 10)]


@pytest.mark.parametrize(
    "table",
    [
        beside(TRADES, "Pmt;APMT;FREE"),
        f"Fund,Broker,Type,ISIN,Qty,Amount / A,B,RVP,{ISIN},10,100 / B,A,DFP,{ISIN},2,20",
    ],
)
def test_no_cash_moves_in_a_free_delivery(tmp_path, table):
    assert legs(read(tmp_path, table)) == [("A", "B", 100, ISIN, 10), ("A", "B", 0, ISIN, 2)]


def test_a_blotter_with_both_sides_of_a_trade_is_refused(tmp_path):
    table = f"Fund,Broker,Side,ISIN,Qty,Amount / A,B,Buy,{ISIN},1,5 / B,A,Sell,{ISIN},1,5"
    with pytest.raises(InputError, match=r"row 3.*other side of row 2.*side=Side"):
        read(tmp_path, table)
    assert legs(read(tmp_path, table, columns={"side": "Side"})) == [("A", "B", 5, ISIN, 1)] * 2


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("buyer,seller,amount,Bond Name,Notional / A,B,10,Bund 31,5", "'Notional'"),
        (f"buyer,seller,ISIN,Qty,Gross / A,B,{ISIN},5,10", "'Gross'"),
        (f"buyer,seller,ISIN,Nominal,Price / A,B,{ISIN},1000,99.5", "percent_price=Price"),
        (f"buyer,seller,ISIN,Qty,Price / A,B,{ISIN},500000,99.5", "percent_price=Price"),
        (f"buyer,seller,ISIN,Qty,amount,Type / A,B,{ISIN},5,,DVP / A,B,{ISIN},5,,FOP", "no amount"),
        (f"Fund,Broker,Broker Side,ISIN,Qty,Amount / A,B,Buy,{ISIN},1,5", "no side column"),
        (f"Currency: JPY / {PAYMENTS}", "marked JPY"),
    ],
)
def test_a_leg_in_doubt_is_refused(tmp_path, table, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, table)


@pytest.mark.parametrize(
    ("columns", "cells", "cash"),
    [
        ("Qty,Price,Ccy", "7,12.3456,EUR", "86.42"),
        ("Qty,Price,Ccy", "1,0.125,EUR", "0.13"),
        ("Qty,Price,Ccy", "3,100.5,JPY", "302"),
        ("Qty,Price,Ccy", "1,0.1254,KWD", "0.125"),
        ("Nominal,Price (%),Accrued", "2000,101.25,3.20", "2028.20"),
        ("Face Amount,Clean Price,Accrued Interest", "2000,101.25,3.20", "2028.20"),
    ],
)
def test_cash_from_a_price_is_in_minor_units(tmp_path, columns, cells, cash):
    (item,) = read(tmp_path, f"buyer,seller,ISIN,{columns} / A,B,{ISIN},{cells}").transactions
    assert item.amount == Decimal(cash)


@pytest.mark.parametrize("column", ["Prty;0004;0002", "Urgency;NORM;URGT", "Level;NURG;URGP"])
def test_iso_priorities(tmp_path, column):
    batch = read(tmp_path, beside(PAYMENTS, column), "party,balance / A,20 / B,0")
    assert batch.solve(HighsOptimizer()).settled == ("T2",)


def test_iso_partial_codes(tmp_path):
    batch = read(tmp_path, beside(PAYMENTS, "PrtlSttlmInd;PARQ;NPAR"))
    assert [item.partial for item in batch.transactions] == [True, False]


@pytest.mark.parametrize("column", ["Ind;DBIT;CRDT", "Position Type;Short;Long", "Sign;-1;1"])
def test_a_certain_sign_is_read(tmp_path, column):
    batch = read(tmp_path, PAYMENTS, beside(BALANCES, column))
    assert [account.balance for account in batch.accounts] == [-100, 50]


@pytest.mark.parametrize(
    "column",
    [
        *("D/C;D;C", "Overdrawn;Y;N", "Pledged Qty;80;", "Avail. Bal.;20;50", "OD Limit;500;0"),
        *("Status;Active;Suspended", "Balance Type;AWAS;BLOK", "Base Currency;EUR;JPY"),
        *("Risk Limit;500;0", "Customer Reserved Amount;20;0", "Other;20;10"),
    ],
)
def test_a_doubtful_column_of_accounts_is_refused(tmp_path, column):
    header = column.split(";")[0]
    with pytest.raises(InputError, match=f"column '{header}'.*--ignore-column"):
        read(tmp_path, PAYMENTS, beside(BALANCES, column))
    batch = read(tmp_path, PAYMENTS, beside(BALANCES, column), ignore_columns=[header])
    assert [account.balance for account in batch.accounts] == [100, 50]


def test_the_available_balance_is_the_one_to_spend(tmp_path):
    batch = read(tmp_path, PAYMENTS, "party,Ledger Balance,Available Balance / A,100,20 / B,0,0")
    assert batch.accounts[0].balance == 20


def test_what_an_earlier_release_carried_over_still_reads(tmp_path):
    header = "id,payer,payee,amount,currency,security,quantity,Side,Accrued,Status,blocked_by"
    rows = [f"T{side},A,B,11,EUR,{ISIN},5,{side},1,Pending,short" for side in ("Buy", "Sell")]
    assert legs(read(tmp_path, " / ".join([header, *rows]), CASH)) == [("A", "B", 11, ISIN, 5)] * 2
