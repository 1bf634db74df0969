"""The reader of CPLEX-style LP files."""

import math
import re

from qiskit_optimization import INFINITY

from qiskit_mbo._types import Clock
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.translators.files.lp_text import NAME, LpText
from qiskit_mbo.translators.files.stated import (
    NUMBER,
    Condition,
    Declared,
    OrderedSet,
    StatedModel,
    quoted,
    too_large,
)
from qiskit_mbo.translators.rows import Row, Terms, on_line

_VALUE = rf"[-+\s]*+(?:{NUMBER}|(?i:inf(?:inity)?))(?![^\s<>=])"
_COMPARISON = r"\s*+((?><=|=<|>=|=>|==|[<>=]))"
_SENSE = re.compile(r"(min|max)(?:imi[sz]e|imum)?\b( *:)?(\s+multi-objectives)?", re.IGNORECASE)
_LABEL = re.compile(rf"\s*+({NAME}|[^\s:]++)\s*+:")
_CONDITION = re.compile(rf"\s*+({NAME})\s*+==?\s*+([01])(?:\.0*)?\s*+(<?->)")
_TERM = re.compile(rf"\s*+((?:[-+]\s*+)*+)(?:({NUMBER})(?:\s*+\*)?\s*+)?({NAME})")
_CONSTANT = re.compile(rf"\s*+((?:[-+]\s*+)*+)({NUMBER})")
_OPENING = re.compile(r"\s*+((?:[-+]\s*+)*+)\[")
_FACTOR = re.compile(rf"\s*+(?:\^\s*+2(?![0-9.])|\*\s*+({NAME}))")
_CLOSING = re.compile(r"\s*+\](\s*+/\s*+2(?:\.0*+)?(?![\w.]))?")
_LIMIT = re.compile(rf"{_COMPARISON}({_VALUE})")
_LEADING_LIMIT = re.compile(rf"({_VALUE}){_COMPARISON}(?!{_VALUE} *+$)", re.MULTILINE)
_FREE = re.compile(r"\s++free(?!\S)", re.IGNORECASE)
_NAME = re.compile(rf"\s*+({NAME})(?![^\s<>=])")
_SET = re.compile(r"(?:([^\s:]++)\s*+:\s*+)?[sS]([0-9])\s*+::")
_MEMBER = re.compile(rf"({NAME})\s*+:\s*+([-+]?{NUMBER})(?!\S)")
_LINE_END = re.compile(r" *+$", re.MULTILINE)
# The last is what remains of "2 (x + y)", which the format does not have.
_NOT_A_NAME = re.compile(r"inf|infinity|nan|\([^)]*+", re.IGNORECASE)
_JOINT = re.compile("[,;]")
_MIRROR = str.maketrans("<>", "><")


def read_lp(text: str, seconds_left: Clock) -> StatedModel:
    """The model that the text of an LP file states."""
    return _Reader(text, StatedModel(seconds_left)).read()


class _Reader:
    def __init__(self, text: str, model: StatedModel) -> None:
        self._model = model
        self._text = LpText(text, self._model.variables)

    def read(self) -> StatedModel:
        text = self._text
        self._objective()
        entries = {"rows": self._row, "bounds": self._bound, "sets": self._set_entry}
        entries["cuts"] = self._cut
        while True:
            line, (kind, title) = text.line(), text.take_heading()
            if kind == "end":
                break
            if kind == "refused":
                if not text.at_heading():
                    message = f"the section {quoted(title)} is not supported."
                    raise UnsupportedModelError(on_line(line, message))
            elif kind in entries:
                while not text.at_heading():
                    text.note_entry()
                    entries[kind]()
                    self._model.step()
            else:
                while not text.at_heading_in_list():
                    self._listed_name(kind)
                    self._model.step()
        if text.text[text.position :].strip():
            raise text.error("there is more text after End.")
        _refuse_false_names(self._model.variables)
        return self._model

    def _objective(self) -> None:
        text, model = self._text, self._model
        indent = text.indent() or 0
        if not (sense := text.take(_SENSE)):
            if text.at_heading():
                return
            raise text.expected("an LP file, which starts with Minimize or Maximize")
        if sense[3]:
            message = "several objectives (multi-objective) are not supported."
            raise text.error(message, UnsupportedModelError)
        if sense[2] and re.search(r"; *$", text.text, re.MULTILINE):
            raise text.error("this is lp_solve's LP format. Write it as MPS, with -wfmps.")
        model.maximize = sense[1].lower() == "max"
        text.start_section(sense[0], indent)
        text.line()
        if not text.ends_objective(text.position):
            text.note_entry()
            text.take(_LABEL)
            model.objective, model.constant = self._expression(is_objective=True)

    def _row(self) -> None:
        text, model = self._text, self._model
        line = text.line()
        label = text.take(_LABEL)
        if found := text.take(_CONDITION):
            condition = Condition(found[1], int(found[2]), found[3] == "<->", line)
            model.conditions[len(model.rows)] = condition
        leading = text.take(_LEADING_LIMIT)
        terms, constant = self._expression(is_objective=False)
        if not (limit := text.take(_LIMIT)):
            raise text.expected("a sign and a term, or <=, >= or = and then a number")
        if not (text.sees(_LINE_END) or text.sees(_LABEL)):
            raise text.expected("the end of the line, as variables belong on the left")
        lower, upper = _limits(leading, limit, line)
        lower = -math.inf if lower is None else lower - constant
        upper = math.inf if upper is None else upper - constant
        model.rows.append(Row(label[1] if label else None, terms, lower, upper, line))

    def _cut(self) -> None:
        """A user cut only helps branch and cut: by its contract it removes no whole point."""
        self._row()
        self._model.rows.pop()
        self._model.conditions.pop(len(self._model.rows), None)

    def _expression(self, is_objective: bool) -> tuple[Terms, float]:
        """Read terms for as long as signs join them, and return them and the constant."""
        text, variables = self._text, self._model.variables
        terms: Terms = {}
        constant, is_first = 0.0, True
        while True:
            term = _TERM.match(text.text, text.position)
            if term and (term[1] or is_first) and not (is_objective and self._is_heading(term)):
                key = ((variables.get(term[3]) or self._variable(term[3])).index,)
                terms[key] = terms.get(key, 0.0) + self._coefficient(term)
                text.position = term.end()
            elif (term := _CONSTANT.match(text.text, text.position)) and (term[1] or is_first):
                constant += self._coefficient(term)
                text.position = term.end()
            elif (term := _OPENING.match(text.text, text.position)) and (term[1] or is_first):
                text.position = term.end()
                self._products(terms, _sign(term[1]))
            else:
                return terms, constant
            is_first = False
            self._model.step()

    def _is_heading(self, term: re.Match[str]) -> bool:
        """Whether the name in ``term`` is really the heading that ends the objective."""
        is_lone_sign = term[1] and not term[2]
        return not is_lone_sign and self._text.ends_objective(term.start(3))

    def _products(self, terms: Terms, sign: int) -> None:
        text = self._text
        products: list[tuple[tuple[int, int], float]] = []
        while not (closing := text.take(_CLOSING)):
            term = _TERM.match(text.text, text.position)
            factor = term and (term[1] or not products) and _FACTOR.match(text.text, term.end())
            if not (term and factor):
                raise text.expected("a quadratic term such as + 2 x * y or + x ^ 2, or ]")
            first = self._variable(term[3]).index
            second = self._variable(factor[1]).index if factor[1] else first
            key = (first, second) if first <= second else (second, first)
            products.append((key, self._coefficient(term)))
            text.position = factor.end()
            self._model.step()
        scale = sign / 2 if closing[1] else sign
        for key, value in products:
            terms[key] = terms.get(key, 0.0) + scale * value

    def _coefficient(self, term: re.Match[str]) -> float:
        value = float(term[2]) if term[2] else 1.0
        if value >= INFINITY:
            raise self._text.error(too_large(term[2]))
        return _sign(term[1]) * value

    def _variable(self, name: str) -> Declared:
        return self._model.variables.get(name) or self._model.declare(name, self._text.line())

    def _bound(self) -> None:
        text = self._text
        line, start = text.line(), text.position
        leading = text.take(_LEADING_LIMIT)
        name = text.take(_NAME)
        is_free = not leading and text.take(_FREE)
        limit = None if is_free else text.take(_LIMIT)
        if not (name and (leading or limit or is_free) and text.sees(_LINE_END)):
            text.position = start
            raise text.expected("a bound such as 0 <= x <= 5, x >= 1 or x free")
        variable = self._variable(name[1])
        lower, upper = _limits(leading, limit, line)
        if is_free:
            # CBC writes "x <= 3" and then "x Free" for a variable that has no lower bound.
            given = (variable.lower, variable.upper)
            if all(bound is not None and abs(bound) < INFINITY for bound in given):
                message = f"{quoted(name[1])} has two bounds and is also free. Keep one of the two."
                raise InputError(on_line(line, message))
            lower = -math.inf
        variable.lower = variable.lower if lower is None else lower
        variable.upper = variable.upper if upper is None else upper
        variable.line = line

    def _listed_name(self, kind: str) -> None:
        text = self._text
        if text.at_unknown_heading():
            raise text.expected("a known section, or a variable that the model uses")
        text.note_entry()
        if not (name := _NAME.match(text.text, text.position)):
            raise text.expected("the name of a variable")
        if name[1] not in self._model.variables:
            self._model.strangers.append(name[1])
        variable = self._variable(name[1])
        variable.binary |= kind == "binaries"
        variable.integral |= kind in ("integers", "semi_integers")
        variable.semi |= kind in ("semis", "semi_integers")
        text.position = name.end()

    def _set_entry(self) -> None:
        text, line = self._text, self._text.line()
        if not (start := text.take(_SET)):
            raise text.expected("a set such as name: S1:: x:1 y:2")
        members = []
        while text.line() and not text.sees(_SET) and (member := text.take(_MEMBER)):
            members.append((self._variable(member[1]).index, float(member[2])))
        self._model.sets.append(OrderedSet(start[1], int(start[2]), members, line))


def _refuse_false_names(variables: dict[str, Declared]) -> None:
    """Refuse slips that happen to be legal names, and would change the model unnoticed."""
    for name, variable in variables.items():
        if _NOT_A_NAME.fullmatch(name) and variable == Declared(variable.index, variable.line):
            fault = "is neither a finite number nor a declared variable."
        elif _JOINT.search(name) and all(p in variables for p in _JOINT.split(name) if p):
            fault = "is not a variable. Separate names by spaces alone."
        elif not name.isprintable() and "".join(filter(str.isprintable, name)) in variables:
            fault = "differs from another variable by an invisible character."
        else:
            continue
        raise InputError(on_line(variable.line, f"{quoted(name)} {fault}"))


def _limits(
    leading: re.Match[str] | None, trailing: re.Match[str] | None, line: int
) -> tuple[float | None, float | None]:
    """The limits set by a comparison before the terms and one after them."""
    sides = []
    if leading:
        sides.append((_value(leading[1]), leading[2].replace("=", "").translate(_MIRROR)))
    if trailing:
        sides.append((_value(trailing[2]), trailing[1].replace("=", "")))
    lower = [value for value, sense in sides if sense != "<"]
    upper = [value for value, sense in sides if sense != ">"]
    if len(lower) > 1 or len(upper) > 1:
        raise InputError(on_line(line, "two comparisons must both be <= or both be >=."))
    return lower[0] if lower else None, upper[0] if upper else None


def _sign(signs: str) -> int:
    return -1 if signs.count("-") % 2 else 1


def _value(text: str) -> float:
    number = text.lstrip("+- \n")
    return _sign(text.removesuffix(number)) * float(number)
