"""LP and MPS files, however they were packed and encoded."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import sys
import unicodedata
import warnings
import zlib
from pathlib import Path
from typing import IO, TypeAlias

from qiskit_mbo._text import printable
from qiskit_mbo._types import Clock, FilePath, no_deadline
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.translators.builder import chosen_big_m
from qiskit_mbo.translators.files.lp import LpModel
from qiskit_mbo.translators.files.mps import read_mps
from qiskit_mbo.translators.files.stated import require_time
from qiskit_mbo.translators.rows import on_line

Source: TypeAlias = FilePath | IO[bytes] | IO[str]

MAX_BYTES = 256 * 2**20
# Counted while unpacking, by the signs between terms and by the lines, to refuse a file at once.
MAX_TERMS = 5_000_000
_CHUNK = 2**18

_PACKINGS = {b"\x1f\x8b": ("gzip", gzip), b"BZh": ("bzip2", bz2), b"\xfd7zXZ": ("xz", lzma)}
_FIRST_WORD = re.compile(
    r"\s*+(?:(?P<mps>\*|(?:NAME|ROWS|OBJSENSE?|OBJNAME)\b)|\\|min|max|subject)", re.IGNORECASE
)


def read_model(
    path: Source, *, big_m: float | None = None, indicator_big_m: float | None = None
) -> MixedBinaryProgram:
    """Read an LP or MPS file, which may be packed by gzip, bzip2 or xz. CPLEX is not needed.

    Integers in [0, 1] become binaries. Ranges, indicators, SOS sets and semi-continuous variables
    become plain rows, as in :func:`from_docplex_mp`. The limits are 256 MiB after unpacking, and
    five million terms or lines.

    Args:
        path: The file's path, or the open file, in text or binary mode.
        big_m: The bound to assume of a variable that needs one, where none can be derived.
        indicator_big_m: qiskit-optimization's name for ``big_m``.

    Raises:
        InputError: If the file cannot be read in full. The message names the file, the line and
            the cause.
        UnsupportedModelError: For several objectives, general constraints and the like.
    """
    return read_in_time(path, chosen_big_m(big_m, indicator_big_m), no_deadline)


def read_in_time(source: Source, big_m: float | None, seconds_left: Clock) -> MixedBinaryProgram:
    """As :func:`read_model`, but refuse the file when the time is up."""
    is_path = isinstance(source, str | os.PathLike)
    if not (is_path or hasattr(source, "read")):
        raise InputError(f"Expected a path or an open file, not {type(source).__name__}.")
    name = source if is_path else getattr(source, "name", None)
    file = Path(name if isinstance(name, str | os.PathLike) else "model")
    plain = Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", file.name))
    try:
        text = _plain_text(_read_bytes(source, seconds_left))
        first = _FIRST_WORD.match(text)
        is_mps = first["mps"] if first else plain.suffix.lower() in (".mps", ".qps")
        # Making the program takes as long again as parsing, and cannot be cut short.
        reserved = min(seconds_left() / 2, sys.float_info.max)
        model = (read_mps if is_mps else LpModel)(text, lambda: seconds_left() - reserved)
        if not model.variables:
            raise InputError(on_line(text.count("\n") + 1, "the file ends with no variables."))
        program = model.program(plain.stem, big_m)
    except InputError as error:
        raise type(error)(printable(f"{file}: {error}")) from None
    if model.strangers and (unused := model.unused_strangers()):
        more = f" (and {len(unused) - 1} more)" if unused[1:] else ""
        doubt = f"variable {unused[0].name!r}{more} is used nowhere else. Is it misspelt?"
        warnings.warn(printable(f"{file}: {on_line(unused[0].line, doubt)}"), stacklevel=3)
    return program


def _read_bytes(source: Source, seconds_left: Clock) -> bytearray:
    """The file's content, unpacked."""
    try:
        if isinstance(source, str | os.PathLike):
            with Path(source).open("rb") as file:
                data = _read_up_to_limit(file, "is larger than", seconds_left)
        else:
            data = _read_up_to_limit(source, "is larger than", seconds_left)
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"cannot be read ({getattr(error, 'strerror', None) or error}).") from None
    for mark, (packing, module) in _PACKINGS.items():
        if data.startswith(mark):
            try:
                with module.open(io.BytesIO(data)) as file:
                    return _read_up_to_limit(file, "unpacks to more than", seconds_left)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"the {packing} data is damaged or cut short ({error}).") from None
    return data


def _read_up_to_limit(file: IO[bytes] | IO[str], verb: str, seconds_left: Clock) -> bytearray:
    data, signs, lines = bytearray(), 0, 0
    # One read up to the limit would reserve that much, however small the file.
    while given := file.read(_CHUNK):
        chunk = given.encode(errors="replace") if isinstance(given, str) else given
        data += chunk
        signs += sum(chunk.count(sign) - chunk.count(b"e" + sign) for sign in (b"+", b"-"))
        lines += chunk.count(b"\n")
        if len(data) > MAX_BYTES:
            raise InputError(f"the file {verb} the limit of {MAX_BYTES >> 20} MiB.")
        if max(signs, lines) > MAX_TERMS:
            raise InputError(f"the file has more than the limit of {MAX_TERMS:,} terms or lines.")
        if len(data) > _CHUNK:
            require_time(seconds_left)
    return data


def _plain_text(data: bytearray) -> str:
    """The text, with plain spaces and line ends."""
    # A wide encoding shows by a byte order mark, or by zeros beside the first letter, as in JSON.
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError(f"the file is not valid {encoding.upper()} text.") from None
        # The encoding CPLEX writes. Only names and comments can depend on it.
        text = data.decode("latin-1")
    text = text.replace("\ufeff", "").rstrip("\x1a \r\n")
    text = unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"[^\S \n]", " ", text).replace("\N{MINUS SIGN}", "-")
    if not text.strip():
        raise InputError("the file is empty.")
    if control := re.search(r"[\x00-\x08\x0e-\x1f\x7f]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"line {line}: {control[0]!r} is not text. Is this an LP or MPS file?")
    return text
