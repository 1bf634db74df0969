"""The compiled split of CSV, against the ``csv`` module."""

import csv
import io
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_mbo.settlement.files import sources
from qiskit_mbo.settlement.files.splitting import split


@settings(max_examples=300)
@given(st.text('a1é§ ,,""\r\n\n', max_size=30), st.sampled_from(",§ "))
def test_rows_cells_and_line_numbers_are_those_of_the_csv_module(text, separator):
    lines = io.StringIO(text + "\n", newline="")
    reader, rows, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), {}, 1
    for cells in reader:
        rows[number], number = [cell.strip() for cell in cells] or [""], reader.line_num + 1
    grid, unclosed = sources._split("", text + "\n", separator)
    found = dict(zip(grid.numbers.tolist(), grid, strict=True))
    assert found.keys() == rows.keys()
    assert all(found[number] == rows[number] for number in rows if number not in unclosed)


def test_each_distinct_cell_is_listed_once():
    rows = [[f"T{n}", f"P{n % 7}", ""] for n in range(500)]
    cells, codes, starts, _ = split("".join(",".join(r) + "\n" for r in rows).encode(), b",")
    assert cells == list(dict.fromkeys(cell for row in rows for cell in row))
    assert [[cells[code] for code in codes[a:b]] for a, b in pairwise(starts)] == rows
