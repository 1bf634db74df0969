"""The fields of a line of an MPS file, and the meaning of its bounds."""

import math
import re

from qiskit_optimization import INFINITY

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.translators.files.stated import NUMBER, Declared, quoted, too_large

BOUNDS_WITH_VALUE = {"UP", "LO", "FX", "LI", "UI", "SC", "SI"}
BOUNDS_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}

_NUMBER = re.compile(rf"[+-]?(?:{NUMBER}|inf(?:inity)?)")
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
# Punched cards had their own numbers from column 73 on.
_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))


def fixed_fields(line: str) -> list[str]:
    """The fields of a line in fixed format, where a name may hold spaces."""
    for start in (14, 39):
        if line.startswith("$ ", start):
            line = line[:start]
    if any(line[start:end].strip() for start, end in _GAPS):
        raise InputError("a field is outside the columns of the fixed format.")
    return [field for start, end in _FIELDS if (field := line[start:end].strip())]


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.lower().replace("d", "e")) is not None


def number(text: str) -> float:
    """The value of a number, whose exponent may be marked with Fortran's D."""
    plain = text.lower().replace("d", "e")
    if not _NUMBER.fullmatch(plain):
        raise InputError(f"{quoted(text)} is not a number.")
    return float(plain)


def coefficient(text: str) -> float:
    value = number(text)
    if abs(value) >= INFINITY:
        raise InputError(too_large(text))
    return value


def set_bound(variable: Declared, name: str, kind: str, value: float) -> None:
    """Apply one line of BOUNDS. Solvers differ on lines that disagree, so those are refused."""
    value = value if abs(value) < INFINITY else math.copysign(math.inf, value)
    lower = -math.inf if kind in ("FR", "MI") else value if kind in ("LO", "LI", "FX") else None
    is_upper = kind in ("UP", "UI", "FX", "SC", "SI")
    upper = math.inf if kind in ("FR", "PL") else value if is_upper else None
    for side, old, new in (("lower", variable.lower, lower), ("upper", variable.upper, upper)):
        if old is not None and new is not None and old != new:
            raise InputError(f"column {quoted(name)} has two different {side} bounds. Keep one.")
    variable.lower = variable.lower if lower is None else lower
    variable.upper = variable.upper if upper is None else upper
    variable.binary |= kind == "BV"
    variable.integral |= kind in ("LI", "UI", "SI")
    variable.semi |= kind in ("SC", "SI")
    if variable.binary and ((variable.lower or 0) < 0 or (variable.upper or 0) > 1):
        raise InputError(f"column {quoted(name)} is binary and has a bound outside 0 and 1.")
