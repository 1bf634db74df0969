"""The table in a DataFrame."""

import numbers
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from typing import TYPE_CHECKING

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.settlement.batch.faults import Faults
from qiskit_mbo.settlement.files.cells.text import Cell, join_ids
from qiskit_mbo.settlement.files.tables import splitting
from qiskit_mbo.settlement.files.tables.splitting import Headers
from qiskit_mbo.settlement.files.tables.table import Row, Table

if TYPE_CHECKING:
    from pandas import DataFrame


def frame_tables(name: str, frame: "DataFrame", headers: Headers, faults: Faults) -> list[Table]:
    """Rows are numbered by position, from 0."""
    if not hasattr(frame, "itertuples"):
        raise InputError(f"{name} must be a pandas DataFrame, not {type(frame).__name__}")
    if len(frame) > splitting.MAX_ROWS:
        raise splitting.too_many_rows(name)
    named = [level for level in frame.index.names if level and level not in frame.columns]
    frame = frame.reset_index(level=named) if named else frame
    if not len(frame.columns):
        raise InputError(f"{name} has no columns")
    columns = []
    for position in range(frame.shape[1]):
        series = frame.iloc[:, position]
        # NumPy's own floats print as the short decimal that was meant, float32 too.
        values = series.to_numpy() if series.dtype.kind == "f" else series.tolist()
        missing = series.isna().tolist()
        columns.append(["" if gap else to_cell(v) for v, gap in zip(values, missing, strict=True)])
    header: Row = (-1, [str(column) for column in frame.columns])
    rows = chain([header], enumerate(zip(*columns, strict=True)))
    tables = splitting.make_tables(name, rows, headers, faults, separator=None)
    for table in tables:
        table.point_is_usual = True
    return tables


def to_cell(value: object) -> Cell:
    if isinstance(value, str | Decimal):
        return value
    if isinstance(value, list | tuple):
        return join_ids([str(item) for item in value])
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return Decimal(str(float(value) if isinstance(value, Fraction) else value))
    return "" if value is None else str(value)
