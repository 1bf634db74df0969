"""The report for a terminal, a spreadsheet, a browser and a notebook."""

import datetime
import io
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from decimal import Decimal
from html import unescape

import openpyxl
import pytest
from hypothesis import given

from qiskit_mbo import HighsOptimizer, InputError
from qiskit_mbo.settlement import Account, Transaction, TransactionSettlement
from qiskit_mbo.settlement.report import page, workbook
from support.batches import batches, is_allowed
from support.desk import PAYMENTS, read

HOSTILE = "<script>document.title='run'</script>"
FORMULA = "=HYPERLINK(A1)"
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)


@pytest.fixture(scope="module")
def batch():
    trades = [
        Transaction("007", HOSTILE, FORMULA, "9.50", "EUR", date="2026-03-16"),
        Transaction("008", HOSTILE, FORMULA, 900, "EUR"),
        Transaction("009", HOSTILE, "<r>C</r>", "1000.25", "EUR", "BOND", 3),
        Transaction("010", FORMULA, HOSTILE, 80, "JPY"),
        Transaction("011", HOSTILE, FORMULA, 5000, "EUR", date="2026-03-18"),
    ]
    accounts = [
        Account(HOSTILE, "EUR", 10),
        Account(FORMULA, "JPY"),
        Account("<r>C</r>", "BOND", 1),
    ]
    return TransactionSettlement(trades, accounts, date="2026-03-17")


@pytest.fixture(scope="module")
def report(batch):
    return batch.solve(HighsOptimizer())


def test_the_terminal_leads_with_money_and_then_the_largest_fails(report):
    blocks = [re.sub(" +", " ", block).splitlines() for block in str(report).split("\n\n")]
    assert blocks[0][0] == "SUCCESS: 1 of 5 settled, 1 not yet due"
    assert "1,899.75 EUR, 80 JPY, securities in 1 account" in blocks[0][-1]
    assert blocks[1][2:] == [
        " transactions 4 1 3 25.0% 1 25.0%",
        " EUR 1,909.75 9.50 1,900.25 0.5% 9.50 0.5%",
        " JPY 80 0 80 0.0% 0 0.0%",
    ]
    assert [line.split()[0] for line in blocks[2][2:]] == ["009", "008", "010", "011"]
    assert "... and 3 more; see all with --all-rows" in report.to_text(1)


@given(batches(wide=False))
def test_the_funding_is_enough_and_none_of_it_is_spare(settlement):
    items = [replace(item, hold=False) for item in settlement.transactions]
    everything = {item.id: item.whole for item in items}
    needs = TransactionSettlement(items, settlement.accounts).verify([]).funding_needed

    def is_enough(extra):
        accounts = [
            replace(account, balance=account.balance + extra.get((account.party, account.asset), 0))
            for account in settlement.accounts
        ]
        return is_allowed(TransactionSettlement(items, accounts), everything)

    assert is_enough(needs)
    for key, amount in needs.items():
        step = Decimal("0.01") if key[1] == "EUR" else 1
        assert not is_enough(needs | {key: max(amount - step, 0)})


def test_the_workbook_has_numbers_dates_and_only_text(report):
    book = openpyxl.load_workbook(io.BytesIO(report.to_excel()))
    assert book.sheetnames == ["Summary", "Settled", "Unsettled", "Accounts", "Top-ups", "Funding"]
    day = datetime.datetime(2026, 3, 16)
    assert list(book["Settled"].values)[1][:8] == (
        "007",
        HOSTILE,
        FORMULA,
        9.5,
        "EUR",
        None,
        None,
        day,
    )
    largest = list(book["Unsettled"].values)[1]
    assert (largest[2], "is short of 2 BOND" in largest[-1]) == ("<r>C</r>", True)
    for sheet in book.worksheets[1:]:
        assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("A2", sheet.dimensions)
    assert book["Settled"].column_dimensions["B"].width > len(HOSTILE)
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)


def test_a_long_table_goes_on_over_sheets(report, monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 3)
    book = openpyxl.load_workbook(io.BytesIO(report.to_excel()))
    ids = [row[0] for name in ("Unsettled", "Unsettled 2") for row in book[name].values]
    assert ids == ["id", "009", "008", "010", "id", "011"]


def test_the_workbook_is_an_answer_to_verify(batch, report, tmp_path):
    report.to_excel(tmp_path / "report.xlsx")
    again = batch.verify(tmp_path / "report.xlsx")
    assert (again.settled, again.violations) == (("007",), ())


def test_a_report_never_replaces_an_input(tmp_path):
    with pytest.raises(InputError, match="is an input"):
        read(tmp_path, PAYMENTS).verify([]).to_excel(tmp_path / "t.csv")


def test_a_long_table_shows_its_largest_rows_and_says_so(report, monkeypatch):
    monkeypatch.setattr(page, "PAGE_ROWS", 2)
    text = report.to_html()
    assert ("first 2 of 4 rows" in text, "<td>008<" in text, "<td>011<" in text) == (
        True,
        True,
        False,
    )
    assert not re.search(r"(src|href)=\"(?!data:|#)|url\(|@import", text)


def test_a_notebook_gets_the_summary(report):
    text = report._repr_html_()
    assert ("1,900.25" in text, "<script" in text, HOSTILE in unescape(text)) == (True, False, True)


# The page's own policy forbids other scripts, so it is driven from a page that frames it.
DRIVER = """<iframe src="report.html" width="390" height="800"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document, table = page.querySelector("#table-1");
  const ids = () => [...table.querySelectorAll("tbody tr")]
    .filter((row) => row.offsetHeight).map((row) => row.cells[0].textContent);
  const seen = { title: page.title, party: table.querySelector("td + td").textContent };
  seen.fits = page.documentElement.scrollWidth <= 390;
  seen.pictures = [...page.images].filter((image) => image.naturalWidth).length;
  const amount = [...table.querySelectorAll("button")].find((b) => b.textContent == "amount");
  amount.click(); seen.up = ids();
  amount.click(); seen.down = ids();
  const filter = table.querySelector("input");
  filter.value = "1000.25 bond"; filter.dispatchEvent(new Event("input"));
  seen.filtered = [ids(), table.querySelector("output").value];
  document.querySelector("pre").textContent = JSON.stringify(seen);
};</script>"""


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_the_page_sorts_filters_and_runs_no_text_in_a_browser(report, tmp_path):
    report.to_html(tmp_path / "report.html")
    (tmp_path / "driver.html").write_text(DRIVER)
    flags = ["--headless", "--allow-file-access-from-files", "--disable-background-networking"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    # Chromium refuses to start its sandbox as root.
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *flags, (tmp_path / "driver.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert json.loads(unescape(re.search("<pre>(.*?)</pre>", shown)[1])) == {
        "title": "Settlement report: SUCCESS: 1 of 5 settled, 1 not yet due",
        "party": HOSTILE,
        "fits": True,
        "pictures": 1,
        "up": ["010", "008", "009", "011"],
        "down": ["011", "009", "008", "010"],
        "filtered": [["009"], "1 of 4 rows"],
    }
