"""LP and MPS files, read by HiGHS."""

import math
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import highspy
from scipy import sparse

from qiskit_mbo._text import printable
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.form.highs_model import silent_highs
from qiskit_mbo.translators.draft import Draft
from qiskit_mbo.translators.files.lp_screen import screen_lp
from qiskit_mbo.translators.files.model_text import read_text
from qiskit_mbo.translators.files.mps_screen import screen_mps
from qiskit_mbo.translators.files.screened import Screened
from qiskit_mbo.translators.pieces import Row, Terms, collect

_SMALLEST, _LARGEST = 1e-12, 1e20
# Every other warning means that HiGHS dropped or guessed something. Empty bounds get our own error.
_HARMLESS = re.compile("appears more than once|inconsistent bounds|excessively")
_KINDS = highspy.HighsVarType


def read_model(path: str | os.PathLike[str]) -> MixedBinaryProgram:
    """Read an LP or MPS file, which may be gzipped. CPLEX is not needed.

    Integers in [0, 1] become binaries. Ranges, indicators and semi-continuous variables become
    plain rows, as in :func:`from_docplex_mp`. The limit is 256 MiB after unpacking.

    Raises:
        InputError: If the file cannot be read in full. The message names the file and the cause.
        UnsupportedModelError: For SOS sets, several objectives and the like.
    """
    file = Path(path)
    plain = Path(re.sub(r"(?i)\.gz$", "", file.name))
    try:
        text = read_text(file)
        suffix = _format(plain.suffix.lower(), text)
        screened = screen_mps(text) if suffix == ".mps" else screen_lp(text)
        return _program(_read_with_highs(screened, suffix), screened, plain.stem)
    except InputError as error:
        raise type(error)(printable(f"{file}: {error}")) from None


def _format(suffix: str, text: str) -> str:
    if re.search(r"(?im)^ROWS *$", text) and re.search(r"(?im)^COLUMNS *$", text):
        return ".mps"
    return ".mps" if suffix in (".mps", ".qps") else ".lp"


def _read_with_highs(screened: Screened, suffix: str) -> Any:
    highs = silent_highs(
        log_to_console=False,
        small_matrix_value=_SMALLEST,
        large_matrix_value=_LARGEST,
        infinite_bound=1e30,
    )
    highs.setOptionValue("output_flag", True)
    log: list[str] = []
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model" + suffix)
        copy.write_text(screened.text, encoding="utf-8")
        status = highs.readModel(str(copy))
    for message in log:
        if message.startswith(("WARNING", "ERROR")) and not _HARMLESS.search(message):
            raise InputError(_explain(message, screened))
    if status == highspy.HighsStatus.kError:
        raise InputError("HiGHS cannot read the file.")
    return highs.getModel()


def _explain(message: str, screened: Screened) -> str:
    if "|value" in message:
        return f"a coefficient is not between {_SMALLEST:g} and {_LARGEST:g} in size. Rescale it."
    cause = message.splitlines()[0].partition(":")[2].strip()
    cause = re.sub(r'"(\w+)"', lambda name: repr(screened.names.get(name[1], name[1])), cause)
    cause = cause.replace("is ignored", "is not allowed").removesuffix(": ignored")
    line = re.search(r"--> .*:(\d+):\d+", message)
    advice = re.search(r"= help: (.*)", message)
    return f"{f'line {line[1]}: ' if line else ''}{cause}{f'; {advice[1]}' if advice else ''}."


def _program(model: Any, screened: Screened, name: str) -> MixedBinaryProgram:
    lp = model.lp_
    if not lp.num_col_:
        raise InputError("the file holds no variables.")
    draft = Draft()
    _add_variables(draft, lp, screened)
    position = {alias: index for index, alias in enumerate(lp.col_names_)}
    _add_rows(draft, lp, screened, position)

    objective: Terms = {(index,): cost for index, cost in enumerate(lp.col_cost_) if cost}
    if not all(map(math.isfinite, objective.values())):
        raise InputError(f"the objective has a coefficient of {_LARGEST:g} or more. Rescale it.")
    if model.hessian_.dim_:
        # HiGHS holds one triangle of Q, for the objective xᵀQx/2.
        triangle = _matrix(model.hessian_, lp.num_col_, lp.num_col_).tocoo()
        entries = zip(triangle.row.tolist(), triangle.col.tolist(), triangle.data, strict=True)
        objective |= collect(((i, j), q / 2 if i == j else q) for i, j, q in entries if q)
    maximize = lp.sense_ == highspy.ObjSense.kMaximize
    return draft.finish(name, objective, lp.offset_, maximize=maximize)


def _add_variables(draft: Draft, lp: Any, screened: Screened) -> None:
    kinds = lp.integrality_ or [_KINDS.kContinuous] * lp.num_col_
    columns = zip(lp.col_names_, lp.col_lower_, lp.col_upper_, kinds, strict=True)
    for alias, lower, upper, kind in columns:
        if alias in screened.binaries:
            lower, upper = max(lower, 0), min(upper, 1)
        integral = kind in (_KINDS.kInteger, _KINDS.kSemiInteger)
        draft.add_variable(screened.names.get(alias, alias), lower, upper, integral)
    for index, kind in enumerate(kinds):
        if kind in (_KINDS.kSemiContinuous, _KINDS.kSemiInteger):
            draft.allow_zero(index)


def _add_rows(draft: Draft, lp: Any, screened: Screened, position: dict[str, int]) -> None:
    if lp.num_row_ != len(screened.row_names):
        raise InputError(f"HiGHS read {lp.num_row_} of {len(screened.row_names)} constraints.")
    matrix = _matrix(lp.a_matrix_, lp.num_row_, lp.num_col_).tocsr()
    starts, values = matrix.indptr.tolist(), matrix.data.tolist()
    keys = [(index,) for index in matrix.indices.tolist()]
    rows = zip(screened.row_names, lp.row_lower_, lp.row_upper_, strict=True)
    for index, (name, lower, upper) in enumerate(rows):
        entries = slice(starts[index], starts[index + 1])
        terms: Terms = dict(zip(keys[entries], values[entries], strict=True))
        products = screened.products.get(index, [])
        terms |= collect(((position[a], position[b]), value) for a, b, value in products)
        if (condition := screened.conditions.get(index)) is None:
            draft.add_row(Row(name, terms, lower, upper))
            continue
        switch = position.get(condition.switch)
        column = None if switch is None else draft.columns[switch]
        is_binary = column and column.integral and column.lower >= 0 and column.upper <= 1
        if switch is None or not is_binary or products:
            label = screened.names.get(condition.switch, condition.switch)
            raise UnsupportedModelError(
                f"the indicator on {label!r} needs a binary variable and a linear constraint."
            )
        add = draft.add_equivalence if condition.both_ways else draft.add_indicator
        add(Row(name, terms, lower, upper), switch, condition.active)


def _matrix(stored: Any, height: int, width: int) -> sparse.csc_array:
    return sparse.csc_array((stored.value_, stored.index_, stored.start_), shape=(height, width))
