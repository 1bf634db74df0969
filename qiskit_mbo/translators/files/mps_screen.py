"""Checks on an MPS file before HiGHS reads it.

HiGHS skips short lines, and takes a column called ``name`` for a heading. So each line is
checked and written again with plain names.
"""

import re

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.translators.files.screened import Condition, Product, Screened, quoted

_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?)", re.I | re.A)
_HEADINGS = {"ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX", "INDICATORS"}
_HEADINGS_WITH_VALUE = {"NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "QSECTION", "QCMATRIX"}
_REFUSED = {"SOS", "SETS", "CSECTION", "USERCUTS", "GENCONS", "PWLOBJ", "PWLNAM", "PWLCON"}
_BOUNDS_WITH_VALUE = {"UP", "LO", "FX", "LI", "UI", "SC", "SI"}
_BOUNDS_WITHOUT_VALUE = {"FR", "MI", "PL", "BV"}
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_SENSES = {"MIN", "MAX", "MINIMIZE", "MAXIMIZE", "MINIMISE", "MAXIMISE"}
_OBJECTIVE = "cost"


def screen_mps(text: str) -> Screened:
    """Check an MPS file in free format or, if its names hold spaces, in fixed format."""
    try:
        return _Screen(fixed=False).run(text)
    except InputError as free_format_error:
        try:
            return _Screen(fixed=True).run(text)
        except InputError:
            raise free_format_error from None


class _Screen:
    def __init__(self, fixed: bool) -> None:
        self.fixed = fixed
        self.result = Screened()
        self.lines: dict[str, list[str]] = {}
        self.section = ""
        self.sense = "MIN"
        self.objective: str | None = None
        self.quadratic_row = _OBJECTIVE
        self.rows: dict[str, str | None] = {}
        self.columns: dict[str, str] = {}
        self.last_column = ""
        self.vectors: dict[str, str] = {}
        self.entries: set[tuple[str, ...]] = set()

    def run(self, text: str) -> Screened:
        for number, line in enumerate(text.split("\n"), 1):
            try:
                self._read(line)
            except InputError as error:
                raise type(error)(f"line {number}: {error}") from None
        if self.section != "ENDATA":
            raise InputError("the closing ENDATA is missing, so the file may be cut short.")
        output = [
            "NAME model",
            "OBJSENSE",
            f" {self.sense}",
            "ROWS",
            f" N {_OBJECTIVE}",
            " N spare",
        ]
        output += self.lines.get("ROWS", [])
        for section in ("COLUMNS", "RHS", "RANGES", "BOUNDS", "QUADOBJ", "QMATRIX"):
            if section in self.lines or section == "COLUMNS":
                output += [section, *self.lines.get(section, [])]
        self.result.text = "\n".join([*output, "ENDATA\n"])
        self.result.names = {alias: name for name, alias in self.columns.items()}
        return self.result

    def _read(self, line: str) -> None:
        fields = line.split()
        if line.upper().startswith("*SENSE:MAX"):
            # PuLP gives the sense in this comment alone.
            self.sense = "MAX"
        if not fields or line.startswith("*"):
            return
        if self.section == "ENDATA":
            raise InputError("there is more text after ENDATA.")
        if self._is_heading(line, fields):
            self._start_section(fields[0].upper(), fields[1:])
            return
        if self.fixed and "'MARKER'" not in fields:
            if any(line[i : i + 1].strip() for i in (0, 3, 12, 13, 22, 23, 36, 37, 38, 47, 48, 61)):
                raise InputError("a field is out of place.")
            fields = [part for a, b in _FIXED_FIELDS if (part := line[a:b].strip())]
        if not self._read_fields(fields):
            place = f"in section {self.section}" if self.section else "as the start of an MPS file"
            raise InputError(f"cannot read {quoted(line)} {place}.")

    def _is_heading(self, line: str, fields: list[str]) -> bool:
        word = fields[0].upper()
        if len(fields) == 1 and word in {*_HEADINGS, *_REFUSED, "LAZYCONS", "ENDATA"}:
            return True
        if word == "NAME":
            return not self.rows
        return not line[0].isspace() and (
            word == "CSECTION" or (word in _HEADINGS_WITH_VALUE and len(fields) <= 2)
        )

    def _start_section(self, word: str, values: list[str]) -> None:
        if word in _REFUSED:
            raise UnsupportedModelError(f"the section {word} is not supported.")
        self.section = {"LAZYCONS": "ROWS", "OBJSENS": "OBJSENSE"}.get(word, word)
        if word in ("QSECTION", "QCMATRIX"):
            self.quadratic_row = self._row(" ".join(values)) or ""
            if self.quadratic_row == _OBJECTIVE:
                self.section = "QUADOBJ" if word == "QSECTION" else "QMATRIX"
            elif word == "QSECTION" or not self.quadratic_row:
                raise UnsupportedModelError("a quadratic constraint must be given as QCMATRIX.")
        elif values and word != "NAME" and not self._read_fields(values):
            raise InputError(f"cannot read {quoted(values[0])} after {word}.")

    def _read_fields(self, fields: list[str]) -> bool:
        """Take in one line of data. False if it does not have the shape its section asks for."""
        match self.section, fields:
            case "OBJSENSE", [sense] if sense.upper() in _SENSES:
                self.sense = sense.upper()[:3]
            case "OBJNAME", [name] if not self.rows:
                self.objective = name
            case "ROWS", [kind, name] if kind.upper() in ("N", "L", "G", "E"):
                self._declare_row(kind.upper(), name)
            case "ROWS", ["N", _, _, _, _, _]:
                raise UnsupportedModelError("several objectives are not supported.")
            case "COLUMNS", [_, "'MARKER'", "'INTORG'" | "'INTEND'" as marker]:
                self._write("m", "'MARKER'", marker)
            case "COLUMNS", [name, *pairs] if len(pairs) in (2, 4):
                self._declare_column(name)
                self._write_values(self.columns[name], pairs)
            case "RHS" | "RANGES", _ if 2 <= len(fields) <= 5:
                if len(fields) % 2:
                    self._require_one_vector(fields.pop(0))
                self._write_values("v", fields)
            case "BOUNDS", [kind, *rest]:
                return self._bound(kind.upper(), rest)
            case "QUADOBJ" | "QMATRIX", [first, second, value]:
                pair = [self._column(first), self._column(second)]
                self._require_new(*(sorted(pair) if self.section == "QUADOBJ" else pair))
                self._write(*pair, _number(value))
            case "QCMATRIX", [first, second, value]:
                product = Product(self._column(first), self._column(second), float(_number(value)))
                self.result.products.setdefault(int(self.quadratic_row[1:]), []).append(product)
            case "INDICATORS", ["IF", row, switch, "0" | "1" as active] if (
                alias := self._row(row)
            ) and alias != _OBJECTIVE:
                self._require_new(alias)
                condition = Condition(self._column(switch), int(active), both_ways=False)
                self.result.conditions[int(alias[1:])] = condition
            case _:
                return False
        return True

    def _declare_row(self, kind: str, name: str) -> None:
        if name in self.rows:
            raise InputError(f"row {quoted(name)} is declared twice.")
        if kind == "N":
            self.objective = self.objective or name
            self.rows[name] = _OBJECTIVE if name == self.objective else None
        else:
            alias = self.rows[name] = f"r{len(self.result.row_names)}"
            self.result.row_names.append(name)
            self._write(kind, alias)

    def _declare_column(self, name: str) -> None:
        if name == self.last_column:
            return
        if name in self.columns:
            raise InputError(f"the entries of column {quoted(name)} must stand together.")
        if self.objective and self.rows.get(self.objective) != _OBJECTIVE:
            raise InputError(f"OBJNAME is {quoted(self.objective)}, which is not an N row.")
        self.columns[name], self.last_column = f"x{len(self.columns)}", name

    def _write_values(self, owner: str, pairs: list[str]) -> None:
        for name, value in zip(pairs[::2], pairs[1::2], strict=True):
            self._require_new(owner, name)
            number = _number(value)
            if row := self._row(name):
                self._write(owner, row, number)
            elif self.section == "COLUMNS" and (owner,) not in self.entries:
                # The column may stand in no other row, and must still exist.
                self.entries.add((owner,))
                self._write(owner, "spare", "0")

    def _bound(self, kind: str, fields: list[str]) -> bool:
        values = []
        if kind in _BOUNDS_WITH_VALUE and len(fields) in (2, 3):
            values = [_number(fields.pop())]
        elif kind in _BOUNDS_WITHOUT_VALUE and len(fields) in (1, 2, 3):
            fields = fields[:2]
        else:
            return False
        if len(fields) == 2:
            self._require_one_vector(fields[0])
        self._write(kind, "b", self._column(fields[-1]), *values)
        return True

    def _require_one_vector(self, name: str) -> None:
        if self.vectors.setdefault(self.section, name) != name:
            raise InputError(f"{quoted(name)} starts a second set of {self.section}. Keep one.")

    def _require_new(self, *entry: str) -> None:
        if (self.section, *entry) in self.entries:
            raise InputError(f"this entry of {self.section} was given before.")
        self.entries.add((self.section, *entry))

    def _row(self, name: str) -> str | None:
        if name not in self.rows:
            raise InputError(f"row {quoted(name)} is not declared in ROWS.")
        return self.rows[name]

    def _column(self, name: str) -> str:
        if name not in self.columns:
            raise InputError(f"column {quoted(name)} is not declared in COLUMNS.")
        return self.columns[name]

    def _write(self, *fields: str) -> None:
        self.lines.setdefault(self.section, []).append(" " + " ".join(fields))


def _number(text: str) -> str:
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{quoted(text)} is not a number.")
    return text.lower().replace("d", "e")
