"""The flags of a real day, and the reports that the commands write."""

import json
from pathlib import Path

import openpyxl
import pytest

from qiskit_mbo.cli import main
from qiskit_mbo.settlement import TransactionSettlement
from support.desk import save

HEADER = ["id", "payer", "payee", "amount", "priority", "ISD", "Active"]
BOOK = {
    "Today": [
        HEADER,
        ["new", "A", "B", 10, 1, "04/03/2026", "Y"],
        ["old", "A", "B", 10, 1, "02/03/2026", "N"],
        ["low", "A", "B", 10, 2, "01/03/2026", "Y"],
        ["later", "A", "B", 10, 0, "05/03/2026", "Y"],
    ],
    "Yesterday": [HEADER],
    "Balances": [["party", "balance"], ["A", 10], ["B", 0]],
}
FLAGS = "--sheet Today --ignore-column Active --date 2026-03-04 --date-order dmy --oldest-first"
FLAGS += " --highest-priority smallest --json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "day", BOOK)


def test_a_day_is_settled_reported_and_verified(capsys):
    words = f"settle day.xlsx day.xlsx {FLAGS} --seed 0 --report out/a.html --report out/a.xlsx"
    assert main(words.split()) == 0
    assert json.loads(capsys.readouterr().out)["settled"] == ["old"]
    assert "sheet &#39;Yesterday&#39; (not named)" in Path("out/a.html").read_text(encoding="utf-8")
    assert main(f"verify day.xlsx day.xlsx out/a.xlsx {FLAGS} --report b.xlsx".split()) == 0
    assert openpyxl.load_workbook("b.xlsx")["Settled"]["A2"].value == "old"
    rules = {"date": "2026-03-04", "oldest_first": True, "highest_priority": "smallest"}
    batch = TransactionSettlement.from_files(
        "day.xlsx", "day.xlsx", sheet="Today", ignore_columns="Active", date_order="dmy", **rules
    )
    assert json.loads(capsys.readouterr().out) == batch.verify("out/a.xlsx").to_dict()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--report a.pdf", "neither a .html nor a .xlsx"),
        ("--report day.xlsx", "is an input"),
        ("--report day.xlsx/a.html", "not a folder"),
        ("--sheet Tomorrow", "no sheet 'Tomorrow'"),
    ],
)
def test_a_bad_flag_is_refused_before_the_search(capsys, flags, cause):
    assert main(f"settle day.xlsx day.xlsx {FLAGS} {flags}".split()) == 2
    errors = capsys.readouterr().err
    assert (cause in errors, "Settling" in errors) == (True, False)
