"""A saved mapping says how to read a source, and ``qiskit-mbo map`` drafts it."""

import re
import tomllib
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_mbo import InputError
from qiskit_mbo.cli import main
from qiskit_mbo.settlement.files.drafting import draft
from qiskit_mbo.settlement.files.mapping import ReadingOptions
from support import exports
from support.desk import CASH, HOLDINGS, ISIN, PAYMENTS, beside, legs, read, save

PLAIN = {"id": "id", "payer": "payer", "payee": "payee", "amount": "amount"}


def mapping(columns=(), **keys):
    return {"transactions": {"desk": {"columns": PLAIN | dict(columns), **keys}}}


def drafted(folder, table, accounts=HOLDINGS):
    return draft([save(folder / "t", table), save(folder / "a", accounts)], ReadingOptions())


@pytest.mark.parametrize("seed", range(30))
def test_a_wide_export_is_read_rightly_by_a_guess_and_by_its_draft(tmp_path, seed):
    assert exports.outcome(seed, tmp_path) == "right"
    paths, *_ = exports.export(seed, tmp_path)
    saved = tomllib.loads(draft(paths[::-1], ReadingOptions()))
    assert exports.outcome(seed, tmp_path, mapping=saved) == "right"


def test_a_mapping_says_what_flags_cannot(tmp_path):
    table = (
        "Key;Wir;Sie;Art;Papier;Zahl;Pence;Lage;Ganz;Buch;Paar"
        f" / 1;A;B;K1;{ISIN};2;1.250,5;S1;J;LIVE;M1 / 2;B;A;K2;{ISIN};2;1.250,5;S1;J;LIVE;M1"
        f" / 3;A;B;K2;{ISIN};1;100;S9;N;LIVE;M2 / 4;X;Y;K1;{ISIN};1;100;S1;N;TEST;M3"
    )
    (tmp_path / "m.toml").write_text("""
        [transactions.desk]
        decimal = ","
        same_trade = "Paar"
        constants = { currency = "EUR", priority = 2 }
        [transactions.desk.columns]
        Key = "id"
        Wir = "account"
        Sie = "counterparty"
        Art = { field = "side", codes = { K1 = "buy", K2 = "sell" } }
        Papier = "security"
        Zahl = { field = "quantity", scale = 1000 }
        Pence = { field = "price", scale = 0.01 }
        Lage = { field = "status", codes = { S1 = "pending", S9 = "hold" } }
        Ganz = { field = "partial", negate = true }
        Buch = { keep = ["LIVE"], drop = ["TEST"] }
        Paar = "ignore"
        [accounts.ledger.columns]
        Wer = "party"
        Was = "asset"
        Soll = { field = "balance", negate = true, scale = 1000 }
    """)
    batch = read(
        tmp_path, table, "Wer,Was,Soll / A,EUR,-1.5 / B,EUR,2", mapping=tmp_path / "m.toml"
    )
    assert legs(batch) == [("A", "B", 25010, ISIN, 2000), ("B", "A", 1000, ISIN, 1000)]
    rules = [(t.id, t.currency, t.priority, t.hold, t.partial) for t in batch.transactions]
    assert rules == [("1", "EUR", 2, False, False), ("3", "EUR", 2, True, True)]
    assert [account.balance for account in batch.accounts[:2]] == [1500, -2000]
    assert batch.verify([]).to_dict()["inputs"][0]["skipped"] == [
        "row 5 (the mapping does not keep their 'Buch')",
        "row 3 (a trade's other instruction)",
    ]


def test_with_a_mapping_nothing_is_guessed(tmp_path):
    table = beside(PAYMENTS, "Status;Open;Cancelled", "Ccy;JPY;USD")
    saved = mapping({"payer": "payee", "payee": "payer", "Status": "ignore", "Ccy": "ignore"})
    batch = read(tmp_path, table, mapping=saved)
    assert [(t.payer, t.currency, t.status) for t in batch.transactions] == [("B", "EUR", None)] * 2


@pytest.mark.parametrize(
    ("column", "columns", "cause"),
    [
        ("Trader;x;y", {}, "column 'Trader'.*new to"),
        ("S;1;2", {"S": {"field": "status", "codes": {"1": "pending"}}}, "what '2' means"),
        ("S;1;Open", {"S": {"field": "status", "codes": {"1": "pending"}}}, "what 'Open' means"),
        ("S;1;2", {"S": {"field": "status", "codes": {"1": "hold", "2": "?"}}}, "what '2' means"),
        ("Book;A;B", {"Book": {"keep": ["A"], "drop": ["C"]}}, "what 'B' means"),
        ("x;1;2", {"x": "ignore", "Held": "hold"}, "no column 'Held'"),
        ("x;1;2", {"x": {"field": "priority", "unsure": True}}, "unsure"),
    ],
)
def test_a_changed_export_is_noticed(tmp_path, column, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, beside(PAYMENTS, column), mapping=mapping(columns))


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (mapping({"amount": "amuont"}), "column 'amount': 'amuont' is not ignore"),
        (mapping({"amount": {"field": "amount", "scael": 2}}), "no key 'scael'"),
        (mapping({"amount": {"field": "amount", "scale": "1+1"}}), "scale must be a number"),
        (mapping({"id": {"field": "id", "negate": True}}), "negate needs"),
        (mapping({"id": {"codes": {"T1": "cancelled"}}}), "codes need a field"),
        (mapping({"payee": "ignore"}), "no payee column"),
        (mapping({"id": "amount"}), "'id' and 'amount' both give the amount"),
        (mapping(same_trade="Match"), "same_trade names 'Match'"),
        (mapping(decimal=";"), "decimal mark"),
        (mapping(constants={"colour": "red"}), "no key 'colour'"),
        ({"trades": {}}, "no key 'trades'"),
        ({"transactions": {"desk": 3}}, "must be a table"),
        ({}, "describes no source"),
    ],
)
def test_a_faulty_mapping_is_refused_by_its_key(tmp_path, saved, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, PAYMENTS.replace("T", ""), mapping=saved)


def test_each_source_has_its_own_part(tmp_path):
    other = {"No": "id", "Dr": "payer", "Cr": "payee", "k": {"field": "amount", "scale": 1000}}
    saved = mapping()
    saved["transactions"] |= {"other": {"columns": other}}
    paths = save(tmp_path / "one", PAYMENTS), save(tmp_path / "two", "No,Dr,Cr,k / N1,B,A,0.5")
    kind, accounts = type(read(tmp_path, PAYMENTS)), tmp_path / "a.csv"
    assert [t.amount for t in kind.from_files(paths, accounts, mapping=saved).transactions] == [
        10,
        20,
        500,
    ]
    saved["transactions"]["cents"] = {
        "columns": PLAIN | {"amount": {"field": "amount", "scale": 0.01}}
    }
    with pytest.raises(InputError, match="fits desk and cents"):
        kind.from_files(paths, accounts, mapping=saved)
    saved["transactions"]["cents"]["files"] = "on*.csv"
    assert kind.from_files(paths, accounts, mapping=saved).transactions[0].amount == Decimal("0.1")


def test_an_answer_can_have_a_mapping(tmp_path):
    columns = {"Nr": "answer_id", "E": {"field": "settled", "codes": {"00": "yes", "51": "no"}}}
    answer = save(tmp_path / "answer", "Nr,E / T1,51 / T2,00")
    report = read(tmp_path, PAYMENTS).verify(
        answer, mapping={"answer": {"csd": {"columns": columns}}}
    )
    assert report.settled == ("T2",)


def test_a_refusal_lists_every_doubt_and_the_draft_puts_them_first(tmp_path, capsys):
    table = beside(PAYMENTS, "Trader;x;y", "Status;S1;Cancelled", "Approved;N;Y")
    accounts = beside(CASH, "Blocked;5;0;0")
    with pytest.raises(InputError, match=r"(?s)3 problems.*'Status'.*'Approved'.*'Blocked'.* map "):
        read(tmp_path, table, accounts)
    files, saved = [str(tmp_path / name) for name in ("t.csv", "a.csv")], tmp_path / "m.toml"
    assert main(["map", *files, "--out", str(saved)]) == 0
    assert "unsure of 3 columns" in capsys.readouterr().err
    text = saved.read_text()
    columns = tomllib.loads(text)["transactions"]["source1"]["columns"]
    assert (list(columns)[:2], columns["Trader"]) == (["Status", "Approved"], "ignore")
    assert "# 'x', 'y'" in text
    assert main(["settle", *files, "--mapping", str(saved)]) == 2
    assert main(["map", *files, "--out", str(saved)]) == 2
    saved.write_text(text.replace(", unsure = true", "").replace('"?"', '"pending"'))
    batch = read(tmp_path, table, accounts, mapping=saved)
    assert [(t.hold, t.status) for t in batch.transactions] == [(True, None), (False, "cancelled")]


@settings(max_examples=25)
@given(st.text("\"'\\#=[]{}\x1b\x7f\u202eé x.", min_size=1, max_size=8).filter(str.strip))
def test_any_header_and_cell_stay_text_in_a_draft(tmp_path_factory, text):
    folder, quoted = tmp_path_factory.getbasetemp(), '"' + text.replace('"', '""') + '"'
    table = beside(PAYMENTS, f"{quoted};{quoted};z")
    saved = drafted(folder, table)
    assert saved.replace("\n", "").isprintable()
    assert legs(read(folder, table, mapping=tomllib.loads(saved))) == legs(read(folder, PAYMENTS))


def test_a_draft_says_what_it_could_not_find(tmp_path):
    text = drafted(tmp_path, "Von,An,Summe / A,B,5")
    assert re.findall(r"CHECK which column is the (\w+)", text) == ["payer", "payee", "amount"]
    assert set(tomllib.loads(text)["transactions"]["source1"]["columns"]) == {"Von", "An", "Summe"}
