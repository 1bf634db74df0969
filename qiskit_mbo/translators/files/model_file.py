"""LP and MPS files."""

import os
import re
import warnings
from pathlib import Path

from qiskit_mbo._text import printable
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.files.lp import read_lp
from qiskit_mbo.translators.files.model_text import read_text
from qiskit_mbo.translators.files.mps import read_mps
from qiskit_mbo.translators.files.stated import quoted
from qiskit_mbo.translators.pieces import on_line

_FIRST_WORD = re.compile(
    r"\s*+(?:(?P<mps>\*|(?:NAME|ROWS|OBJSENSE?|OBJNAME)\b)|\\|min|max|subject)", re.IGNORECASE
)


def read_model(path: str | os.PathLike[str]) -> MixedBinaryProgram:
    """Read an LP or MPS file, which may be gzipped. CPLEX is not needed.

    Integers in [0, 1] become binaries. Ranges, indicators, SOS sets and semi-continuous variables
    become plain rows, as in :func:`from_docplex_mp`. The limit is 256 MiB after unpacking.

    Raises:
        InputError: If the file cannot be read in full. The message names the file, the line and
            the cause.
        UnsupportedModelError: For several objectives, general constraints and the like.
    """
    file = Path(path)
    plain = Path(re.sub(r"(?i)\.gz$", "", file.name))
    try:
        text = read_text(file)
        first = _FIRST_WORD.match(text)
        is_mps = first["mps"] if first else plain.suffix.lower() in (".mps", ".qps")
        model = read_mps(text) if is_mps else read_lp(text)
        if not model.variables:
            raise InputError(on_line(text.count("\n") + 1, "the file ends with no variables."))
        program = model.program(plain.stem)
    except InputError as error:
        raise type(error)(printable(f"{file}: {error}")) from None
    if unused := model.unused_strangers():
        more = f" (and {len(unused) - 1} more)" if unused[1:] else ""
        doubt = f"variable {quoted(unused[0])}{more} is used nowhere else. Is it misspelt?"
        line = model.variables[unused[0]].line
        warnings.warn(printable(f"{file}: {on_line(line, doubt)}"), stacklevel=2)
    return program
