"""The reader of MPS files."""

import math
import re
from collections.abc import Container
from dataclasses import dataclass, field
from functools import lru_cache

from qiskit_optimization import INFINITY

from qiskit_mbo._types import Clock, Terms
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.translators.files.stated import NUMBER, TOO_LARGE, Condition, StatedModel, quoted
from qiskit_mbo.translators.rows import Expression, Row, collect, on_line

_HEADINGS = {"ROWS", "LAZYCONS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "SOS", "SETS"}
_HEADINGS |= {"QUADOBJ", "QMATRIX", "INDICATORS", "OBJSENSE", "USERCUTS", "ENDATA"}
_HEADINGS_WITH_VALUE = {"OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX"}
_REFUSED = {"CSECTION", "GENCONS", "PWLOBJ", "PWLNAM", "PWLCON"}
_SYNONYMS = {"LAZYCONS": "ROWS", "OBJSENS": "OBJSENSE", "SETS": "SOS"}
_SENSES = {"MIN", "MAX", "MINIMIZE", "MAXIMIZE", "MINIMISE", "MAXIMISE"}
_BOUNDS_WITH_VALUE = {"UP", "LO", "FX", "LI", "UI", "SC", "SI"}
_BOUNDS_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}
_SET_LOWER, _SET_UPPER = {"LO", "LI", "FX", "FR", "MI"}, {"UP", "UI", "FX", "FR", "PL", "SC", "SI"}

_NUMBER = re.compile(rf"[+-]?(?:{NUMBER}|inf(?:inity)?)")
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
# Punched cards had their own numbers from column 73 on.
_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))


def read_mps(text: str, seconds_left: Clock) -> StatedModel:
    """The model of an MPS file in free format or, if its names hold spaces, in fixed format."""
    lines, faults = text.split("\n"), []
    for reader in (_MpsReader(seconds_left, fixed) for fixed in (False, True)):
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


class _MpsReader(StatedModel):
    def __init__(self, seconds_left: Clock, fixed: bool) -> None:
        super().__init__(seconds_left)
        self.line, self._fixed, self._section = 0, fixed, ""
        self._rows: dict[str, _MpsRow] = {}
        self._objective_name = self._column_name = ""
        self._in_integers, self._set_indent = False, -1
        self._vectors: dict[str, str] = {}
        self._quadratic_terms: Terms = {}
        self._hessian: dict[tuple[int, int], tuple[float, int]] = {}

    def read(self, lines: list[str]) -> StatedModel:
        for self.line, text in enumerate(lines, 1):
            self.step()
            if text.startswith("*"):
                # PuLP gives the sense in this comment alone.
                self.maximize |= text.upper().startswith("*SENSE:MAX")
            elif not (fields := text.split()):
                continue
            elif self._section == "ENDATA":
                raise InputError("there is more text after ENDATA.")
            elif self._is_heading(text, fields):
                self._start_section(fields[0].upper(), " ".join(fields[1:]))
            elif not self._read_fields(self._data_fields(text, fields), text):
                place = f"in section {self._section}" if self._section else "as the start of MPS"
                raise InputError(f"cannot read {quoted(text)} {place}.")
        if self._section != "ENDATA":
            raise InputError("the closing ENDATA is missing, so the file may be cut short.")
        self._finish()
        return self

    def _is_heading(self, text: str, fields: list[str]) -> bool:
        word = fields[0].upper()
        if len(fields) == 1 and (word in _HEADINGS or word in _REFUSED):
            return True
        if word == "NAME":
            return not self._rows
        has_value = word in _HEADINGS_WITH_VALUE and (len(fields) <= 2 or self._fixed)
        return text[0] != " " and (has_value or word == "CSECTION")

    def _data_fields(self, text: str, words: list[str]) -> list[str]:
        """The fields of a line. From the third on, a dollar sign starts a comment or a name."""
        if self._fixed and "'MARKER'" not in words and self._section != "OBJSENSE":
            card = next((text[:start] for start in (14, 39) if text.startswith("$ ", start)), text)
            if any(card[start:end].strip() for start, end in _GAPS):
                raise InputError("a field is outside the columns of the fixed format.")
            return [field for start, end in _FIELDS if (field := card[start:end].strip())]
        for place, word in enumerate(words[2:] if "$" in text else (), 2):
            if word[0] == "$" and word not in self._rows and word not in self.index:
                return words[:place]
        return words

    def _start_section(self, word: str, value: str) -> None:
        if word in _REFUSED:
            raise UnsupportedModelError(f"the section {word} is not supported.")
        self._section = _SYNONYMS.get(word, word)
        if word in ("QSECTION", "QCMATRIX"):
            row = self._row(value)
            if value == self._objective_name:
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
                self.maximize = sense.upper().startswith("MAX")
            case "OBJNAME", [name] if not self._rows:
                self._objective_name = name
            case "ROWS", [kind, name] if kind.upper() in ("N", "L", "G", "E"):
                if name in self._rows:
                    raise InputError(f"row {quoted(name)} is declared twice.")
                self._rows[name] = _MpsRow(kind.upper(), self.line)
                if kind.upper() == "N" and not self._objective_name:
                    self._objective_name = name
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
            case "QUADOBJ" | "QMATRIX" | "QCMATRIX", [first, second, value]:
                self._product(self._column(first), self._column(second), value)
            case "INDICATORS", ["IF", name, switch, "0" | "1" as active]:
                row = self._row(name)
                if row.kind == "N" or row.condition:
                    raise InputError(f"row {quoted(name)} is an N row, or was given before.")
                row.condition = Condition(switch, int(active), False, self.line)
            case _:
                return False
        return True

    def _column_entries(self, name: str, pairs: list[str]) -> None:
        if name not in self.index:
            self.variables[self.declare(name, self.line)].integral = self._in_integers
        elif name != self._column_name:
            raise InputError(f"the entries of column {quoted(name)} must stand together.")
        self._column_name, key = name, (self.index[name],)
        for place in range(0, len(pairs), 2):
            terms = self._row(pairs[place]).terms
            # SCIP writes zeros, also beside the real entry.
            if value := _number(pairs[place + 1], is_coefficient=True):
                self._require_new(key, terms)
                terms[key] = value

    def _row_numbers(self, fields: list[str]) -> None:
        if len(fields) % 2:
            self._require_one_vector(fields.pop(0))
        for name, text in zip(fields[::2], fields[1::2], strict=True):
            numbers, is_objective = self._row(name).numbers, name == self._objective_name
            self._require_new(self._section, numbers)
            if is_objective and self._section == "RANGES":
                raise InputError("the objective cannot have a range.")
            numbers[self._section] = _number(text, is_coefficient=is_objective)

    def _bound(self, kind: str, fields: list[str]) -> bool:
        lower, upper = -math.inf, math.inf
        if kind in _BOUNDS_WITH_VALUE and len(fields) in (2, 3):
            value = _number(fields.pop())
            lower = upper = value if abs(value) < INFINITY else math.copysign(math.inf, value)
        elif kind not in _BOUNDS_WITHOUT_VALUE or len(fields) not in (1, 2, 3):
            return False
        elif len(fields) == 3:
            _number(fields.pop())
        elif fields[0] in self.index and fields[-1] not in self.index and _is_number(fields[-1]):
            fields = fields[:1]
        name = fields[-1]
        if len(fields) == 2:
            self._require_one_vector(fields[0])
            if name not in self.index and " " not in name:
                # Pyomo and PuLP give a column with no linear term nowhere else.
                self.strangers.append(self.declare(name, self.line))

        index, column = self._column(name), f"column {quoted(name)}"
        variable, given = self.variables[index], self.bounds[index]
        # Solvers differ on lines that disagree, so those are refused.
        for side, kinds, value in (("lower", _SET_LOWER, lower), ("upper", _SET_UPPER, upper)):
            if kind in kinds and given.setdefault(side, value) != value:
                raise InputError(f"{column} has two different {side} bounds. Keep one.")
        variable.line = self.line
        variable.binary |= kind == "BV"
        variable.integral |= kind in ("LI", "UI", "SI")
        variable.semi |= kind in ("SC", "SI")
        if variable.binary and (given.get("lower", 0) < 0 or given.get("upper", 0) > 1):
            raise InputError(f"{column} is binary and has a bound outside 0 and 1.")
        return True

    def _set_entry(self, fields: list[str], indent: int) -> bool:
        # A column may be called S1. It is then indented unlike the heads of the sets.
        is_member = fields[0] in self.index and self._set_indent not in (-1, indent)
        if fields[0].upper() in ("S1", "S2", "S3") and not is_member:
            if len(fields) > 2 and fields[1] == "SOS":
                del fields[1]
            if len(fields) > 3 or not all(map(_is_number, fields[2:])):
                return False
            if self.sets and fields[0] in self.index and _is_number(fields[-1]):
                raise InputError(f"{quoted(fields[0])} could be a column or start a set.")
            self.sets.append((fields[1] if fields[1:] else None, int(fields[0][1]), [], self.line))
            self._set_indent = indent
            return True
        if fields[-1] not in self.index and ":" in fields[-1]:
            fields = [*fields[:-1], *fields[-1].rsplit(":", 1)]
        if not self.sets or len(fields) < 2:
            return False
        name, _, members, _ = self.sets[-1]
        if is_of_set := fields[:-2] in ([], [name]):
            members.append((self._column(fields[-2]), _number(fields[-1])))
        return is_of_set

    def _product(self, first: int, second: int, text: str) -> None:
        if self._section == "QCMATRIX":
            terms, key = self._quadratic_terms, (min(first, second), max(first, second))
            terms[key] = terms.get(key, 0) + _number(text, is_coefficient=True)
            return
        mirrored = [(second, first)] if self._section == "QUADOBJ" and first != second else []
        for pair in [(first, second), *mirrored]:
            self._require_new(pair, self._hessian)
            self._hessian[pair] = _number(text, is_coefficient=True), self.line

    def _finish(self) -> None:
        for index, variable in enumerate(self.variables):
            variable.binary |= variable.integral and not self.bounds.get(index)
        self.rows = [
            (Row(name, row.terms, *row.limits(), row.line), row.condition)
            for name, row in self._rows.items()
            if row.kind != "N"
        ]
        if name := self._objective_name:
            if (row := self._rows.get(name)) is None or row.kind != "N":
                raise InputError(f"OBJNAME is {quoted(name)}, which is not an N row.")
            self.objective = Expression(row.terms, -row.numbers.get("RHS", 0.0))
        for (first, second), (value, line) in self._hessian.items():
            if abs(value - self._hessian.get((second, first), (0.0, 0))[0]) > 1e-10:
                self.line = line
                raise InputError("QMATRIX must be symmetric. For one triangle, write QUADOBJ.")
        # The objective holds xᵀQx/2.
        self.objective.terms.update(collect((key, q / 2) for key, (q, _) in self._hessian.items()))

    def _require_new(self, key: object, given: Container[object]) -> None:
        if key in given:
            raise InputError(f"this entry of {self._section} was given before.")

    def _require_one_vector(self, name: str) -> None:
        if self._vectors.setdefault(self._section, name) != name:
            raise InputError(f"{quoted(name)} starts a second set of {self._section}. Keep one.")

    def _row(self, name: str) -> _MpsRow:
        if name not in self._rows:
            raise InputError(f"row {quoted(name)} is not declared in ROWS.")
        return self._rows[name]

    def _column(self, name: str) -> int:
        if name not in self.index:
            raise InputError(f"column {quoted(name)} is not declared in COLUMNS.")
        return self.index[name]


def _is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.lower().replace("d", "e")) is not None


@lru_cache(maxsize=1024)  # Most files repeat a few numbers.
def _number(text: str, is_coefficient: bool = False) -> float:
    """The value of a number, whose exponent may be marked with Fortran's D."""
    if not _NUMBER.fullmatch(plain := text.lower().replace("d", "e")):
        raise InputError(f"{quoted(text)} is not a number.")
    if abs(value := float(plain)) >= INFINITY and is_coefficient:
        raise InputError(TOO_LARGE.format(quoted(text)))
    return value
