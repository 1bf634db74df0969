"""The reader of MPS files."""

import math
import re
from dataclasses import dataclass, field

from qiskit_optimization import INFINITY

from qiskit_mbo._types import Clock
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.translators.files.stated import (
    NUMBER,
    Condition,
    Declared,
    OrderedSet,
    StatedModel,
    quoted,
    too_large,
)
from qiskit_mbo.translators.rows import Row, Terms, collect, on_line

_HEADINGS = {"ROWS", "LAZYCONS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "SOS", "SETS"}
_HEADINGS |= {"QUADOBJ", "QMATRIX", "INDICATORS", "OBJSENSE", "USERCUTS", "ENDATA"}
_HEADINGS_WITH_VALUE = {"OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX"}
_REFUSED = {"CSECTION", "GENCONS", "PWLOBJ", "PWLNAM", "PWLCON"}
_SYNONYMS = {"LAZYCONS": "ROWS", "OBJSENS": "OBJSENSE", "SETS": "SOS"}
_SENSES = {"MIN", "MAX", "MINIMIZE", "MAXIMIZE", "MINIMISE", "MAXIMISE"}
_BOUNDS_WITH_VALUE = {"UP", "LO", "FX", "LI", "UI", "SC", "SI"}
_BOUNDS_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}

_NUMBER = re.compile(rf"[+-]?(?:{NUMBER}|inf(?:inity)?)")
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
# Punched cards had their own numbers from column 73 on.
_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))


def read_mps(text: str, seconds_left: Clock) -> StatedModel:
    """The model of an MPS file in free format or, if its names hold spaces, in fixed format."""
    lines, faults = text.split("\n"), []
    for reader in (_MpsReader(StatedModel(seconds_left), fixed) for fixed in (False, True)):
        try:
            return reader.read(lines)
        except InputError as error:
            faults.append((reader.line, type(error)(on_line(reader.line, str(error)))))
    # The format that got further is the one that the file is in.
    raise max(faults, key=lambda fault: fault[0])[1]


@dataclass(slots=True)
class _MpsRow:
    kind: str
    line: int
    terms: Terms = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    condition: Condition | None = None

    def limits(self) -> tuple[float, float]:
        rhs = self.numbers.get("RHS", 0.0)
        span = self.numbers.get("RANGES", 0.0 if self.kind == "E" else math.inf)
        if self.kind == "L" or (self.kind == "E" and span < 0):
            return -math.inf if math.isinf(span) else rhs - abs(span), rhs
        return rhs, math.inf if math.isinf(span) else rhs + abs(span)


class _MpsReader:
    def __init__(self, model: StatedModel, fixed: bool) -> None:
        self.line = 0
        self._fixed = fixed
        self._model = model
        self._section = ""
        self._rows: dict[str, _MpsRow] = {}
        self._objective = ""
        self._column_name = ""
        self._in_integers = False
        self._vectors: dict[str, str] = {}
        self._quadratic_terms: Terms = {}
        self._hessian: dict[tuple[int, int], tuple[float, int]] = {}
        self._set_indent = -1

    def read(self, lines: list[str]) -> StatedModel:
        for self.line, text in enumerate(lines, 1):
            self._model.step()
            if text.startswith("*"):
                # PuLP gives the sense in this comment alone.
                self._model.maximize |= text.upper().startswith("*SENSE:MAX")
            elif fields := text.split():
                self._read_line(text, fields)
        if self._section != "ENDATA":
            raise InputError("the closing ENDATA is missing, so the file may be cut short.")
        return self._finish()

    def _read_line(self, text: str, fields: list[str]) -> None:
        if self._section == "ENDATA":
            raise InputError("there is more text after ENDATA.")
        if self._is_heading(text, fields):
            self._start_section(fields[0].upper(), " ".join(fields[1:]))
            return
        if self._fixed and "'MARKER'" not in fields and self._section != "OBJSENSE":
            fields = _fixed_fields(text)
        elif "$" in text:
            fields = self._without_comment(fields)
        if not self._read_fields(fields, text):
            place = f"in section {self._section}" if self._section else "as the start of MPS"
            raise InputError(f"cannot read {quoted(text)} {place}.")

    def _is_heading(self, text: str, fields: list[str]) -> bool:
        word = fields[0].upper()
        if len(fields) == 1 and (word in _HEADINGS or word in _REFUSED):
            return True
        if word == "NAME":
            return not self._rows
        has_value = word in _HEADINGS_WITH_VALUE and (len(fields) <= 2 or self._fixed)
        return text[0] != " " and (has_value or word == "CSECTION")

    def _without_comment(self, fields: list[str]) -> list[str]:
        """From the third field on, a dollar sign starts a comment, unless it starts a name."""
        for place, word in enumerate(fields[2:], 2):
            if word[0] == "$" and word not in self._rows and word not in self._model.variables:
                return fields[:place]
        return fields

    def _start_section(self, word: str, value: str) -> None:
        if word in _REFUSED:
            raise UnsupportedModelError(f"the section {word} is not supported.")
        self._section = _SYNONYMS.get(word, word)
        if word in ("QSECTION", "QCMATRIX"):
            row = self._row(value)
            if value == self._objective:
                self._section = "QUADOBJ" if word == "QSECTION" else "QMATRIX"
            elif word == "QSECTION":
                raise UnsupportedModelError("a quadratic constraint must be given as QCMATRIX.")
            self._quadratic_terms = row.terms
        elif value and word != "NAME" and not self._read_fields([value], value):
            raise InputError(f"cannot read {quoted(value)} after {word}.")

    def _read_fields(self, fields: list[str], text: str) -> bool:
        """Take in one line of data. False if it does not have the shape its section asks for."""
        match self._section, fields:
            case "COLUMNS", [*_, "'MARKER'", marker]:
                if marker not in ("'INTORG'", "'INTEND'"):
                    raise UnsupportedModelError(f"the marker {quoted(marker)} is not supported.")
                self._in_integers = marker == "'INTORG'"
            case "COLUMNS", [name, *pairs] if len(pairs) in (2, 4):
                self._column_entries(name, pairs)
            case "OBJSENSE", [sense] if sense.upper() in _SENSES:
                self._model.maximize = sense.upper().startswith("MAX")
            case "OBJNAME", [name] if not self._rows:
                self._objective = name
            case "ROWS", [kind, name] if kind.upper() in ("N", "L", "G", "E"):
                if name in self._rows:
                    raise InputError(f"row {quoted(name)} is declared twice.")
                self._rows[name] = _MpsRow(kind.upper(), self.line)
                self._objective = self._objective or (name if kind.upper() == "N" else "")
            case "USERCUTS", [_, name] if name not in self._rows:
                # A cut removes no whole point, so it is passed over like a free row.
                self._rows[name] = _MpsRow("N", self.line)
            case "ROWS", ["N", _, _, _, _, _]:
                raise UnsupportedModelError("several objectives are not supported.")
            case "RHS" | "RANGES", _ if 2 <= len(fields) <= 5:
                self._row_numbers(fields)
            case "BOUNDS", [kind, *rest]:
                return self._bound(kind.upper(), rest)
            case "SOS", _:
                return self._set_entry(fields, len(text) - len(text.lstrip()))
            case "QUADOBJ" | "QMATRIX", [first, second, value]:
                self._hessian_entry(self._column(first).index, self._column(second).index, value)
            case "QCMATRIX", [first, second, value]:
                key = tuple(sorted((self._column(first).index, self._column(second).index)))
                self._quadratic_terms[key] = self._quadratic_terms.get(key, 0) + _coefficient(value)
            case "INDICATORS", ["IF", name, switch, "0" | "1" as active]:
                row = self._row(name)
                if row.kind == "N" or row.condition:
                    raise InputError(f"row {quoted(name)} is an N row, or was given before.")
                row.condition = Condition(switch, int(active), False, self.line)
            case _:
                return False
        return True

    def _column_entries(self, name: str, pairs: list[str]) -> None:
        if name != self._column_name:
            if name in self._model.variables:
                raise InputError(f"the entries of column {quoted(name)} must stand together.")
            self._model.declare(name, self.line).integral = self._in_integers
            self._column_name = name
        key = (self._model.variables[name].index,)
        for place in range(0, len(pairs), 2):
            terms = self._row(pairs[place]).terms
            # SCIP writes zeros, also beside the real entry.
            if value := _coefficient(pairs[place + 1]):
                if key in terms:
                    raise InputError("this entry of COLUMNS was given before.")
                terms[key] = value

    def _row_numbers(self, fields: list[str]) -> None:
        if len(fields) % 2:
            self._require_one_vector(fields.pop(0))
        for name, text in zip(fields[::2], fields[1::2], strict=True):
            numbers, is_objective = self._row(name).numbers, name == self._objective
            if self._section in numbers:
                raise InputError(f"this entry of {self._section} was given before.")
            if is_objective and self._section == "RANGES":
                raise InputError("the objective cannot have a range.")
            numbers[self._section] = _coefficient(text) if is_objective else _number(text)

    def _bound(self, kind: str, fields: list[str]) -> bool:
        variables, value = self._model.variables, 0.0
        if kind in _BOUNDS_WITH_VALUE and len(fields) in (2, 3):
            value = _number(fields.pop())
        elif kind not in _BOUNDS_WITHOUT_VALUE or len(fields) not in (1, 2, 3):
            return False
        elif len(fields) == 3:
            _number(fields.pop())
        elif fields[0] in variables and fields[-1] not in variables and _is_number(fields[-1]):
            fields = fields[:1]
        name = fields[-1]
        if len(fields) == 2:
            self._require_one_vector(fields[0])
            if name not in variables and " " not in name:
                # Pyomo and PuLP give a column with no linear term nowhere else.
                self._model.strangers.append(name)
                self._model.declare(name, self.line)
        variable = self._column(name)
        variable.line = self.line
        _set_bound(variable, name, kind, value)
        return True

    def _set_entry(self, fields: list[str], indent: int) -> bool:
        sets = self._model.sets
        # A column may be called S1. It is then indented unlike the heads of the sets.
        is_member = fields[0] in self._model.variables and self._set_indent not in (-1, indent)
        if fields[0].upper() in ("S1", "S2", "S3") and not is_member:
            if len(fields) > 2 and fields[1] == "SOS":
                del fields[1]
            if len(fields) > 3 or not all(map(_is_number, fields[2:])):
                return False
            if sets and fields[0] in self._model.variables and _is_number(fields[-1]):
                raise InputError(f"{quoted(fields[0])} could be a column or start a set.")
            name = fields[1] if fields[1:] else None
            sets.append(OrderedSet(name, int(fields[0][1]), [], self.line))
            self._set_indent = indent
            return True
        if fields[-1] not in self._model.variables and ":" in fields[-1]:
            fields = [*fields[:-1], *fields[-1].rsplit(":", 1)]
        if not sets or len(fields) < 2 or fields[:-2] not in ([], [sets[-1].name]):
            return False
        sets[-1].members.append((self._column(fields[-2]).index, _number(fields[-1])))
        return True

    def _hessian_entry(self, first: int, second: int, text: str) -> None:
        mirrored = [(second, first)] if self._section == "QUADOBJ" and first != second else []
        for pair in [(first, second), *mirrored]:
            if pair in self._hessian:
                raise InputError(f"this entry of {self._section} was given before.")
            self._hessian[pair] = _coefficient(text), self.line

    def _finish(self) -> StatedModel:
        model = self._model
        for variable in model.variables.values():
            variable.binary |= variable.integral and variable.lower is variable.upper is None
        for name, row in self._rows.items():
            if row.condition:
                model.conditions[len(model.rows)] = row.condition
            if row.kind != "N":
                model.rows.append(Row(name, row.terms, *row.limits(), row.line))
        if self._objective:
            objective = self._rows.get(self._objective)
            if objective is None or objective.kind != "N":
                raise InputError(f"OBJNAME is {quoted(self._objective)}, which is not an N row.")
            model.objective, model.constant = objective.terms, -objective.numbers.get("RHS", 0.0)
        for (first, second), (value, line) in self._hessian.items():
            if abs(value - self._hessian.get((second, first), (0.0, 0))[0]) > 1e-10:
                self.line = line
                raise InputError("QMATRIX must be symmetric. For one triangle, write QUADOBJ.")
        # The objective holds xᵀQx/2.
        model.objective |= collect((pair, value / 2) for pair, (value, _) in self._hessian.items())
        return model

    def _require_one_vector(self, name: str) -> None:
        if self._vectors.setdefault(self._section, name) != name:
            raise InputError(f"{quoted(name)} starts a second set of {self._section}. Keep one.")

    def _row(self, name: str) -> _MpsRow:
        if name not in self._rows:
            raise InputError(f"row {quoted(name)} is not declared in ROWS.")
        return self._rows[name]

    def _column(self, name: str) -> Declared:
        if name not in self._model.variables:
            raise InputError(f"column {quoted(name)} is not declared in COLUMNS.")
        return self._model.variables[name]


def _fixed_fields(line: str) -> list[str]:
    """The fields of a line in fixed format, where a name may hold spaces."""
    for start in (14, 39):
        if line.startswith("$ ", start):
            line = line[:start]
    if any(line[start:end].strip() for start, end in _GAPS):
        raise InputError("a field is outside the columns of the fixed format.")
    return [field for start, end in _FIELDS if (field := line[start:end].strip())]


def _is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.lower().replace("d", "e")) is not None


def _number(text: str) -> float:
    """The value of a number, whose exponent may be marked with Fortran's D."""
    plain = text.lower().replace("d", "e")
    if not _NUMBER.fullmatch(plain):
        raise InputError(f"{quoted(text)} is not a number.")
    return float(plain)


def _coefficient(text: str) -> float:
    value = _number(text)
    if abs(value) >= INFINITY:
        raise InputError(too_large(text))
    return value


def _set_bound(variable: Declared, name: str, kind: str, value: float) -> None:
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
