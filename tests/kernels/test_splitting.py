"""The compiled split of plain CSV, against ``str.split``."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_mbo.settlement.files.splitting import next_column


@settings(max_examples=60)
@given(st.lists(st.text("ab1é ,", max_size=6), min_size=1, max_size=30))
def test_a_column_is_split_off_each_line(lines):
    data = "".join(f"{line}\n" for line in lines).encode()
    cursors = np.cumsum([0, *(len(line.encode()) + 1 for line in lines[:-1])], dtype=np.intc)
    assert (next_column(data, cursors.copy(), ord(",")) is None) == any("," not in x for x in lines)
    data = "".join(f"k,{line}\n" for line in lines).encode()
    cursors += 2 * np.arange(len(lines), dtype=np.intc)
    assert next_column(data, cursors, ord(","))[0] == ["k"]
    cells, codes = next_column(data, cursors, ord("\n"))
    assert (cells, [cells[code] for code in codes]) == (list(dict.fromkeys(lines)), lines)
