"""Batches written on one line, with " / " between the rows, and read from real files."""

from pathlib import Path

import openpyxl

from qiskit_mbo.settlement import TransactionSettlement

ISIN = "XS1234567896"
CASH = "party,asset,balance / A,EUR,1000 / B,EUR,1000 / C,EUR,1000"
HOLDINGS = f"{CASH} / B,{ISIN},100"
PAYMENTS = "id,payer,payee,amount / T1,A,B,10 / T2,A,B,20"
TRADES = (
    "id,buyer,seller,amount,currency,security,quantity,partial"
    f" / T1,A,B,100,EUR,{ISIN},10,yes / T2,A,B,20,EUR,{ISIN},2,"
)


def save(stem: Path, content) -> Path:
    """Text becomes a CSV file, and rows by the name of their sheet a workbook."""
    if isinstance(content, str):
        stem.with_suffix(".csv").write_text(content.replace(" / ", "\n") + "\n", encoding="utf-8")
        return stem.with_suffix(".csv")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in content.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stem.with_suffix(".xlsx"))
    return stem.with_suffix(".xlsx")


def read(folder, transactions, accounts=HOLDINGS, **options):
    paths = save(folder / "t", transactions), save(folder / "a", accounts)
    return TransactionSettlement.from_files(*paths, **options)


def beside(table, *columns):
    """The table with more columns, each given as ``header;first row;second row``."""
    cells = zip(table.split(" / "), *(column.split(";") for column in columns), strict=True)
    return " / ".join(map(",".join, cells))


def legs(batch):
    return [
        (item.payer, item.payee, item.amount, item.security, item.quantity)
        for item in batch.transactions
    ]
