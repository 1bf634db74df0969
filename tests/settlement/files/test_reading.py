"""Files as people save them."""

import zipfile
from dataclasses import replace
from decimal import Decimal

import openpyxl
import pandas as pd
import pytest

from qiskit_mbo import InputError
from qiskit_mbo.settlement import Transaction, TransactionSettlement
from qiskit_mbo.settlement.files import tables

ACCOUNTS = "party,balance\nMüller,10\n007,0\n"
TEXT = "id,payer,payee,amount\n01,Müller,007,1234.5\n02,007,Müller,7\n"
EXPECTED = (
    Transaction("01", "Müller", "007", "1234.5", "cash"),
    Transaction("02", "007", "Müller", 7, "cash"),
)


@pytest.fixture
def read(tmp_path):
    def read(transactions, accounts=ACCOUNTS, **options):
        for name, content in (("t.csv", transactions), ("a.csv", accounts)):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return TransactionSettlement.from_files(tmp_path / "t.csv", tmp_path / "a.csv", **options)

    return read


def amounts(read, *cells, separator=";", **options):
    rows = ["payer;payee;amount", *(f'Müller;007;"{cell}"' for cell in cells)]
    batch = read("\n".join(rows).replace(";", separator), **options)
    return [item.amount for item in batch.transactions]


def without_details(batch):
    return tuple(replace(item, details=()) for item in batch.transactions)


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(TEXT.replace(",", separator) for separator in (";", "\t", "|", " , ")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,,\n", ",,\n")),
        TEXT.replace("ü", "u\u0308"),
        *(f"sep={separator}\n" + TEXT.replace(",", separator) for separator in ";§"),
        "Trades; by id, payer and amount\n\n" + TEXT,
        TEXT + "id,payer,payee,amount\n",
        TEXT.replace("id,payer,payee,amount", " Trade ID,BUYER,seller_id,Amount (EUR)"),
        'Note,amount,Receiver,Sender,ref\n"a,\nb",1234.5,007,Müller,01\n,7,Müller,007,="02"\n',
    ],
)
def test_the_same_batch_however_it_is_saved(read, content):
    batch = read(content)
    assert (without_details(batch), batch.warnings) == (EXPECTED, ())


def test_a_code_page_is_guessed_aloud_or_given(read):
    batch = read(TEXT.encode("cp1252"))
    assert batch.transactions == EXPECTED
    assert "read as cp1252" in batch.warnings[0]
    assert read(TEXT.encode("mac_roman"), encoding="mac_roman").transactions == EXPECTED
    name = "Московский кредитный банк"
    batch = read(TEXT.replace("Müller", name).encode("cp1251"), ACCOUNTS.replace("Müller", name))
    assert batch.transactions[0].payer == name


@pytest.mark.parametrize(
    "cell",
    [
        *("1,234,567.5", "1.234.567,50", "1 234 567,5", "1\u202f234\u202f567,5", "1'234'567.50"),
        *("12,34,567.5", "€1,234,567.50", "1.234.567,50 €", "USD 1234567.5", "1.2345675E+06"),
    ],
)
def test_number_notations(read, cell):
    assert amounts(read, cell) == [Decimal("1234567.5")]


def test_other_numbers_or_an_option_settle_the_decimal_mark(read):
    assert amounts(read, "1,234", "0.5")[0] == 1234
    assert amounts(read, "1,234", "0,5")[0] == Decimal("1.234")
    assert amounts(read, "1.234", "0,5", separator=",")[0] == 1234
    assert amounts(read, "1,234", decimal=".") == [1234]
    batch = read("payer,payee,amount\nMüller,007,1.234")
    assert batch.transactions[0].amount == Decimal("1.234")
    assert "'1.234' is read as a decimal" in batch.warnings[0]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234"], "could be 1.234 or 1234.*decimal option"),
        (["1.234"], "ambiguous"),
        (["1.5", "2.5", "3,5"], "row 4.*which row 2 shows"),
        (["12,34,5"], "not a number"),
        (["5 MIO"], "not a number"),
        (["NaN"], "not a number"),
        (["5%"], "percentage"),
        (["(5)"], "must not be negative"),
        (["#REF!"], "formula has no value"),
        ([""], "amount is missing"),
        (["€5", "¥5"], "row 3.*marked ¥.*booked with €"),
    ],
)
def test_doubtful_numbers_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        amounts(read, *cells)


def test_price_with_quantity_and_rule_columns(read):
    batch = read(
        "buyer,seller,ISIN,Qty,Price,Priority,Depends on,On hold,partial,group\n"
        "Müller,007,X,3,0.1,high,,Y,,N/A\nMüller,007,X,200,99.5%,-2,T1; T3,no,TRUE,g\n"
        "Müller,007,X,1,,,,,,\n"
    )
    first, second, free = batch.transactions
    assert (first.amount, first.priority, first.hold, first.group) == (
        Decimal("0.3"),
        1,
        True,
        None,
    )
    assert (second.amount, second.priority, second.after) == (199, -2, ("T1", "T3"))
    assert (second.hold, second.partial, free.amount) == (False, True, 0)


def test_sender_beside_securities_needs_a_mapping(read):
    text = "sender,receiver,amount,isin,quantity\nMüller,007,1,X,1\n"
    with pytest.raises(InputError, match=r"'sender' is ambiguous.*payer=sender"):
        read(text)
    assert read(text, columns={"payer": "sender"}).transactions[0].payer == "Müller"
    swapped = read(text, columns={"payer": "Receiver", "payee": "sender"})
    assert swapped.transactions[0].payer == "007"


def test_accounts_named_by_id_with_an_unused_rule(read):
    batch = read(
        "sender_account,recipient_account,amount,time\na1,a2,1,08:00\n",
        "id,owner,balance,posted_collateral\na1,b1,100,50\na2,b1,(3),50\n",
    )
    assert [(a.party, a.balance) for a in batch.accounts] == [("a1", 100), ("a2", -3)]
    (warning,) = batch.warnings
    assert "'posted_collateral' looks like a rule" in warning


def test_several_faults_come_at_once_each_with_its_place(read):
    with pytest.raises(InputError) as caught:
        read(
            "id,payer,payee,amount\n1,Müller,007,x\n\n2,Müller,7,1\n2,007,Müller,1\n3,007,Müller,-1"
        )
    message = str(caught.value)
    assert message.startswith("4 problems")
    assert "t.csv, row 2, column 'amount': 'x' is not a number" in message
    assert "row 4, column 'payee': unknown party '7'; did you mean '007'?" in message
    assert "row 5, column 'id': duplicate id '2'" in message
    assert "row 6, column 'amount': amount must not be negative" in message


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (b"\x89PNG\0\0\1", {}, "not a text file"),
        (b"PK\x03\x04junk", {}, "not a readable xlsx"),
        ((TEXT * 3).encode() + b"\xe9", {}, "row 10: a character is not UTF-8"),
        (ACCOUNTS, {}, "holds accounts"),
        ("payer,amount\nA,1", {}, "no payee column"),
        ("payer,payee,amount,Amount\nA,B,1,2", {}, "could each be the amount"),
        (TEXT + "03,007,Müller,1,234\n", {}, "row 4: a value lies past"),
        (TEXT.replace("1234.5", '"1234.5'), {}, "row 2: a quote"),
        (TEXT + '03,007,Müller,"1', {}, "row 4: a quote"),
        pytest.param(TEXT + "x" * 140_000, {}, "starts with 'xxx.*longer than", id="long"),
        pytest.param("payer,payee," * 300, {}, "more than 500 columns", id="wide"),
        (b"%PDF-1.7", {}, "a PDF document"),
        ('[{"id": 1}]', {}, "JSON, not a table"),
        (TEXT.encode("utf-16")[:-1], {}, "not valid utf-16"),
        (TEXT.encode("cp1252"), {"encoding": "ascii"}, "neither UTF-8 nor ascii"),
        ('payer,payee,amount,note\n007,Müller,1,"a\n007,Müller,2,b\n', {}, "quote"),
        ("payer,payee,amount,ccy\n007,Müller,€1,JPY", {}, "marked €"),
        ("payer,payee,amount,ccy\n007,Müller,1,JPY\n007,Müller,1,EUR", {}, "any of EUR, JPY"),
        (TEXT, {"columns": {"amount": "net"}}, "no such column"),
        (TEXT, {"columns": {"size": "amount"}}, "no field size"),
        (TEXT, {"encoding": "klingon"}, "unknown encoding"),
        (TEXT + "9,007,Müller,x\n" * 500, {}, "More than 20 problems"),
    ],
)
def test_unreadable_files_are_explained(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("transactions", "accounts", "warning"),
    [
        (TEXT, ACCOUNTS + "müller,5", "'Müller' and 'müller'"),
        (TEXT, "party,asset,balance\nMüller,cash,1\n007,Cash.,1", "'cash' and 'Cash.'"),
        ("payer,payee,amount,ccy,isin,qty\n007,Müller,,EUR,X,1", ACCOUNTS, "free delivery"),
        ("payer,payee,amount,isin,qty\n007,Müller,1", ACCOUNTS, "fewer cells"),
        ("payer,payee,amount,priorty\n007,Müller,1,2", ACCOUNTS, "'priorty' looks like a rule"),
        (TEXT + "Total,,,1241.5", ACCOUNTS, "row 4 is a total"),
        (TEXT, ACCOUNTS + "TOTAL,10", "a.csv, row 4 is a total"),
    ],
)
def test_doubts_become_warnings(read, transactions, accounts, warning):
    assert warning in " ".join(read(transactions, accounts).warnings)


def test_too_many_rows(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 1)
    with pytest.raises(InputError, match="more than 1 rows"):
        read(TEXT)


def workbook(path, rows):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    trades, accounts = book.create_sheet("Trades"), book.create_sheet("Accounts")
    for row in [["Trades of the day"], [], ["ID", "Payer", "Payee", "Amount"], *rows]:
        trades.append(row)
    trades["A4"].number_format = "00"
    for row in [["party", "balance"], ["Müller", 0.1 + 0.2], ["007", 0]]:
        accounts.append(row)
    book.save(path)
    return path


def test_one_workbook_holds_both_tables(tmp_path):
    path = workbook(
        tmp_path / "b.xlsx", [[1, "Müller", "007", 1234.5], ["02", "007", "Müller", "7"]]
    )
    batch = TransactionSettlement.from_files(path, path)
    assert (batch.transactions, batch.accounts[0].balance) == (EXPECTED, Decimal("0.3"))


def test_a_formula_that_was_never_calculated_is_no_blank(tmp_path):
    path = workbook(tmp_path / "b.xlsx", [[1, "Müller", "007", "=2*3"]])
    with pytest.raises(
        InputError, match="'Trades', row 4, column 'Amount': a formula has no value"
    ):
        TransactionSettlement.from_files(path, path)


def test_a_workbook_that_unpacks_to_a_huge_size_is_refused(tmp_path):
    path = workbook(tmp_path / "b.xlsx", [])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", b" " * 30_000_000)
    with pytest.raises(InputError, match="unpacks to 30 MB"):
        TransactionSettlement.from_files(path, path)


def test_dataframes():
    transactions = pd.DataFrame(
        {
            "Buyer": [1, 2],
            "Seller": [2.0, 1.0],
            "amount": pd.array([0.1, None], dtype="float32"),
            "security": [None, "S"],
            "quantity": pd.array([None, 3], dtype="Int64"),
            "hold": [False, True],
            "after": [["b"], []],
        },
        index=pd.Index(["a", "b"], name="id"),
    )
    accounts = pd.DataFrame({"party": [1, 2], "balance": [Decimal("1.10"), "2,000.5"]})
    batch = TransactionSettlement.from_dataframes(transactions, accounts)
    assert batch.transactions == (
        Transaction("a", "1", "2", "0.1", "cash", after="b"),
        Transaction("b", "2", "1", security="S", quantity=3, hold=True),
    )
    assert batch.accounts[1].balance == Decimal("2000.5")
    with pytest.raises(InputError, match="row 0, column 'amount': amount must be a finite"):
        TransactionSettlement.from_dataframes(transactions.assign(amount=float("inf")), accounts)
