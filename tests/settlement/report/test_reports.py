"""The report for a terminal, a spreadsheet, a browser and a notebook."""

import datetime
import io
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from decimal import Decimal
from html import unescape

import openpyxl
import pytest
from hypothesis import given
from matplotlib.figure import Figure

from qiskit_mbo import DecompositionOptimizer, HighsOptimizer, InputError
from qiskit_mbo.settlement import (
    Account,
    SettlementReport,
    Transaction,
    TransactionSettlement,
    generate_batch,
)
from qiskit_mbo.settlement.pictures import Picture
from qiskit_mbo.settlement.report import tables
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


@pytest.fixture
def blank_pictures(monkeypatch):
    """Drawing takes most of a page's time."""
    monkeypatch.setattr(Picture, "draw", lambda *_, **__: Figure((0.1, 0.1)))


def test_the_terminal_leads_with_money_and_then_the_largest_fails(report):
    blocks = [re.sub(" +", " ", block).splitlines() for block in str(report).split("\n\n")]
    assert blocks[0][0] == "1 of 4 settled, 3 unsettled"
    assert " Left out, and not among the 4: 1 not yet due" in blocks[0]
    assert "1,899.75 EUR, 80 JPY, securities in 1 account" in blocks[0][-1]
    assert blocks[1][2:] == [
        " by count 4 1 3 25.0% 1 25.0% 1 25.0%",
        " by value, EUR 1,909.75 9.50 1,900.25 0.5% 9.50 0.5% 9.50 0.5%",
        " by value, JPY 80 0 80 0.0% 0 0.0% 0 0.0%",
    ]
    assert [line.split()[0] for line in blocks[2][2:]] == ["009", "008", "010"]
    assert (blocks[3][0], blocks[3][2].split()[0]) == ("Left out of this batch", "011")
    assert "... and 2 more; see all with --all-rows" in report.to_text(1)


def test_every_table_counts_the_same_fails():
    batch = generate_batch(120, seed=1, rules=True, date="2026-03-17", oldest_first=True)
    report = batch.solve(DecompositionOptimizer(time_limit=0.3, seed=0))
    due = {t.id: t for t in batch.transactions if not t.hold and str(t.date) <= "2026-03-17"}
    unsettled, in_part = len(due.keys() & set(report.unsettled)), len(report.partial)
    sections = {part.title.split(",")[0]: part for part in report._sections()}
    assert f"{unsettled} unsettled" in str(report).splitlines()[0]
    assert f"{unsettled} unsettled" in batch.draw(report).get_suptitle()
    assert sections["Unsettled"].size == unsettled
    for title in ("By class", "Fails by cause", "Fails by age"):
        column, rows = sections[title].header.index("unsettled"), sections[title].rows
        assert sum(row[column] for row in rows) == unsettled
    data = report.to_dict()
    assert sections["Totals"].rows[0][4] == unsettled
    for groups in (data["fails"]["cause"], data["fails"]["age"]):
        assert sum(group["in_part"] for group in groups.values()) == in_part
        left = sum(Decimal(group["amounts"]["EUR"]) for group in groups.values())
        assert left == Decimal(data["totals"]["EUR"]["unsettled"])


def test_fails_are_put_down_to_their_cause_party_and_age():
    trades = [
        Transaction("cash", "A", "B", 5, date="2026-03-16"),
        Transaction("bonds", "B", "C", 1, "EUR", "S", 1, date="2026-03-01"),
        Transaction("both", "A", "C", 7, "EUR", "S", 1),
        Transaction("pool", "D", "B", 30),
        Transaction("waits", "B", "A", 1, after="cash"),
        Transaction("fits", "B", "A", 1),
    ]
    accounts = [Account("A", "EUR"), Account("B", "EUR", 2), Account("C", "S")]
    accounts.append(Account("D", "EUR", credit_limit=99, facility="F", exchange_factor=1))
    report = TransactionSettlement(trades, accounts, date="2026-03-17").verify([])
    fails = {
        kind: {name: group["amounts"]["EUR"] for name, group in groups.items()}
        for kind, groups in report.to_dict()["fails"].items()
    }
    assert fails["party"] == {"A": "12", "C": "8", "D": "30"}
    assert fails["age"] == {"1 day": "5", "15 days or more": "1", "no date": "39"}
    assert fails["cause"] == {
        "short of cash": "5",
        "short of securities": "1",
        "short of cash and securities": "7",
        "a facility is short": "30",
        "waits for another transaction": "1",
        "nothing blocks it": "1",
    }
    assert str(report.blockers["pool"][0]) == "facility F of D is short of 30 EUR"


def test_only_a_night_without_fails_is_green(blank_pictures):
    batch = TransactionSettlement(
        [Transaction("T", "A", "B", 1)], [Account("A", balance=1), Account("B")]
    )
    heads = [
        re.search('id="outcome" class="(.*?)"', batch.verify(ids).to_html())[1]
        for ids in (["T"], [])
    ]
    assert heads == ["passed", "fails"]


def test_the_queue_retries_what_gross_settlement_passes_over():
    trades = [Transaction("late", "B", "C", 5), Transaction("early", "A", "B", 5)]
    accounts = [Account("A", balance=5), Account("B"), Account("C")]
    report = TransactionSettlement(trades, accounts, currency="EUR").verify([])
    totals = report.to_dict()["totals"]["EUR"]
    assert (report.gross_rate.count, totals["gross"]) == (0.5, "5")
    assert (report.queue_rate.count, totals["queue"]) == (1.0, "10")


def test_the_first_release_passed_warnings_to_the_constructor(report):
    parts = report._batch, report._objective, report._outcome
    assert SettlementReport(*parts, warnings=("odd",)).warnings == (*report.warnings, "odd")
    assert SettlementReport(*parts, ("odd",)).warnings == (*report.warnings, "odd")


def test_an_audit_and_its_report_import_no_solver():
    code = "import sys, qiskit_mbo.cli.reports; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert {"qiskit", "scipy", "matplotlib"}.isdisjoint(loaded.stdout.split())


def test_a_full_disk_is_named_and_leaves_no_file(report, tmp_path):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, before[1]))
    try:
        content = report.to_excel()
        with pytest.raises(InputError, match=r"cannot write to .*report\.xlsx"):
            report.to_excel(tmp_path / "report.xlsx")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert "Settled" in openpyxl.load_workbook(io.BytesIO(content)).sheetnames
    assert not list(tmp_path.iterdir())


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
    monkeypatch.setattr(tables, "SHEET_ROWS", 3)
    book = openpyxl.load_workbook(io.BytesIO(report.to_excel()))
    ids = [row[0] for name in ("Unsettled", "Unsettled 2") for row in book[name].values]
    assert ids == ["id", "009", "008", "010", "id", "011"]


def test_the_workbook_is_an_answer_to_verify(batch, report, tmp_path):
    report.to_excel(tmp_path / "report.xlsx")
    again = batch.verify(tmp_path / "report.xlsx")
    assert (again.settled, again.violations) == (("007",), ())


def test_wide_letters_keep_the_columns_in_line():
    rows = [("東京", 1), ("e\u0301", 1000), ("abc", None)]
    lines = list(tables.table("Title", ("name", "n"), rows).lines(None))
    assert lines == ["Title", "  name      n", "  東京      1", "  e\u0301     1,000", "  abc"]


def test_a_number_too_long_for_a_spreadsheet_is_written_as_text():
    accounts = [Account("A", balance="1234567890123456.78"), Account("B", balance="0.10")]
    content = TransactionSettlement([], accounts).verify([]).to_excel()
    rows = list(openpyxl.load_workbook(io.BytesIO(content))["Accounts"].values)
    assert [row[2] for row in rows[1:]] == ["1234567890123456.78", 0.1]


def test_a_report_never_replaces_an_input(tmp_path):
    with pytest.raises(InputError, match="is an input"):
        read(tmp_path, PAYMENTS).verify([]).to_excel(tmp_path / "t.csv")


def test_a_long_table_shows_its_largest_rows_and_says_so(report, monkeypatch, blank_pictures):
    monkeypatch.setattr(tables, "PAGE_ROWS", 2)
    text = report.to_html()
    assert ("first 2 of 3 rows" in text, "<td>008<" in text, "<tr><td>010<" in text) == (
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
  seen.narrow = page.images[0].naturalWidth < 600;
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
        "title": "Settlement report: 1 of 4 settled, 3 unsettled",
        "party": HOSTILE,
        "fits": True,
        "pictures": 1,
        "narrow": True,
        "up": ["010", "008", "009"],
        "down": ["009", "008", "010"],
        "filtered": [["009"], "1 of 3 rows"],
    }
