"""The reader of CPLEX-style LP files."""

import math
import re
from collections.abc import Container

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
from qiskit_mbo.translators.rows import Row, Terms, on_line

# Within the brackets of an index, as in x[A-B] or y(-1), signs are part of the name.
_IN_SQUARE = r"[^\s\[\]*^]|(?<=[\w,]) (?=[\w'\"])"
_INDEX = rf"\[(?:{_IN_SQUARE}|\[(?:{_IN_SQUARE})*+\])*+\]|\([^\s()\[\]*^<>=]*+\)"
# A dash that a word processor made of a minus sign starts no name, and nor does half a number.
NAME = (
    r"(?![.,][0-9])[^\s0-9+\-*/^<>=:\[\]\x96\x97\u2010-\u2015]"
    rf"(?:[^\s+\-*^<>=:\[\](]++|{_INDEX}|\()*+"
)

_COMMENT = re.compile(r"\\\*[^\\]*?\*\\|\\.*")
_WORD = re.compile(r"\S")
_HEADING = re.compile(
    r"(?:(?P<rows>subject *to|such +that|s\.t\.?|st\.?|lazy +constraints(?: +[123](?= *$))?)"
    r"|(?P<cuts>user +cuts)"
    r"|(?P<refused>general +constraints?|genconstrs|pwl(?:obj)?|partial +integers)"
    r"|(?P<semi_integers>semi[ -]?integers?)|(?P<semis>semi[ -]?continuous|semis?)"
    r"|(?P<binaries>binaries|binary|bin)|(?P<integers>generals?|gen|integers?|int)"
    r"|(?P<bounds>bounds?)|(?P<sets>sos)|(?P<end>end))"
    r"(?:(?!\S)|(?<=[ ]to):)",
    re.IGNORECASE | re.MULTILINE,
)
_GOES_ON = re.compile(r" *+[-+:<>=*^]")
_GOES_ON_BELOW = re.compile(r"\s*+[-+:<>=*^]")
_IS_FREE = re.compile(r" ++free *+$", re.IGNORECASE | re.MULTILINE)
_STARTS_A_BOUND = re.compile(rf"[-+\s]*+(?:{NUMBER}|inf(?:inity)?)\s*+[<>=]", re.IGNORECASE)
_STARTS_A_SET = re.compile(r"\s*+(?:[^\s:]++\s*+:\s*+)?S[0-9]\s*+::", re.IGNORECASE)
_LONE_WORD = re.compile(r"(\S++) *+$", re.MULTILINE)
_SHORT = {"st", "bin", "gen", "int", "semi"}

_VALUE = rf"[-+\s]*+(?:{NUMBER}|(?i:inf(?:inity)?))(?![^\s<>=])"
_COMPARISON = r"\s*+((?><=|=<|>=|=>|==|[<>=]))"
_SENSE = re.compile(r"(min|max)(?:imi[sz]e|imum)?\b( *:)?(\s+multi-objectives)?", re.IGNORECASE)


class LpText:
    """The text without its comments, and a position in it that only moves forward."""

    def __init__(self, text: str, variables: Container[str]) -> None:
        self.text = _COMMENT.sub(lambda found: " " + "\n" * found[0].count("\n"), text)
        self.position = 0
        self._variables = variables
        self._line, self._counted = 1, 0
        self._title, self._title_indent = "", 0
        self._entry_indent = -1
        self._has_flush_entries = False

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Move past ``pattern`` if it comes next."""
        if found := pattern.match(self.text, self.position):
            self.position = found.end()
        return found

    def sees(self, pattern: re.Pattern[str]) -> bool:
        return pattern.match(self.text, self.position) is not None

    def line(self) -> int:
        """Move to the next word, and return its line."""
        self.position = self._next_word(self.position)
        self._line += self.text.count("\n", self._counted, self.position)
        self._counted = self.position
        return self._line

    def error(self, message: str, kind: type[InputError] = InputError) -> InputError:
        return kind(on_line(self.line(), message))

    def expected(self, what: str) -> InputError:
        self.line()
        if self.position == len(self.text):
            return self.error("the closing End is missing, so the file may be cut short.")
        found = self.text[self.position : self.position + 100].partition("\n")[0]
        return self.error(f"expected {what}, but found {quoted(found)}.")

    def indent(self) -> int | None:
        """Move to the next word, and return its indent if it is the first of its line."""
        self.line()
        return self._indent_at(self.position)

    def take_heading(self) -> tuple[str, str]:
        """Move past a heading, and return its kind and its text."""
        indent = self.indent()
        if indent is None or not (heading := self.take(_HEADING)):
            raise self.expected("a sign and a term, or a section such as Subject To")
        self.start_section(heading[0], indent)
        return str(heading.lastgroup), heading[0]

    def start_section(self, title: str, indent: int) -> None:
        self._title, self._title_indent, self._entry_indent = title, indent, -1

    def at_heading(self) -> bool:
        """Whether a heading comes next, where a constraint, a bound or a set could also start."""
        if not (heading := self._keyword()):
            return False
        word, end = heading[0], heading.end()
        is_variable = word in self._variables
        if is_variable and _IS_FREE.match(self.text, end):
            return False
        if not (word.isalpha() or is_variable) or not _GOES_ON_BELOW.match(self.text, end):
            return True
        # Rows and bounds may start with a sign. No other section does.
        if heading.lastgroup not in ("rows", "cuts", "bounds") or _GOES_ON.match(self.text, end):
            return False
        starts_bounds = heading.lastgroup == "bounds" and _STARTS_A_BOUND.match(self.text, end)
        return bool(starts_bounds) or not is_variable

    def ends_objective(self, position: int) -> bool:
        """Whether a heading is at ``position``, where the objective could also have a variable."""
        heading, indent = _HEADING.match(self.text, position), self._indent_at(position)
        if heading is None or indent is None:
            return False
        after = self._next_word(heading.end())
        if " " in heading[0]:
            return True
        if self.text.startswith(":", after):
            return False
        goes_on = _GOES_ON.match(self.text, after) or _HEADING.match(self.text, after)
        return not (goes_on and indent > self._title_indent)

    def at_heading_in_list(self) -> bool:
        """Whether a heading comes next in a list of names, where only the layout can tell."""
        if not (heading := self._keyword()):
            return False
        word, end = heading[0], heading.end()
        is_deeper = (self.indent() or 0) > self._title_indent
        if heading.lastgroup == "sets" and _STARTS_A_SET.match(self.text, end):
            return True
        after = self._next_word(end)
        next_line = self.text.rfind("\n", end, after) + 1
        is_alone = bool(next_line) or after == len(self.text)
        if not all(part in self._variables for part in word.split()):
            if is_alone or not is_deeper or not word.isalpha():
                return True
        elif is_deeper:
            return False
        elif heading.lastgroup == "end":
            return after == len(self.text)
        elif max(self._entry_indent, after - next_line if next_line else 0) > self._title_indent:
            return True
        elif _style(word) != _style(self._title):
            return False
        elif not self._has_flush_entries:
            return True
        raise self.error(
            f"{quoted(word)} could be a variable or a heading. Rename the variable, or indent the "
            "names and not the headings."
        )

    def at_unknown_heading(self) -> bool:
        """Whether a lone word comes next that stands out from the names before it."""
        indent = self.indent()
        if indent is None or not indent <= self._title_indent < self._entry_indent:
            return False
        word = _LONE_WORD.match(self.text, self.position)
        return word is not None and word[1] not in self._variables

    def note_entry(self) -> None:
        """Remember how the entry that comes next is laid out."""
        if (indent := self.indent()) is not None:
            self._entry_indent = indent
            self._has_flush_entries |= indent <= self._title_indent

    def _keyword(self) -> re.Match[str] | None:
        return None if self.indent() is None else _HEADING.match(self.text, self.position)

    def _indent_at(self, position: int) -> int | None:
        start = position
        while start and self.text[start - 1] == " ":
            start -= 1
        return position - start if not start or self.text[start - 1] == "\n" else None

    def _next_word(self, position: int) -> int:
        found = _WORD.search(self.text, position)
        return found.start() if found else len(self.text)


def _style(word: str) -> tuple[bool, bool, bool]:
    """A writer spells all its headings alike: in one case, and all short or all in full."""
    return word.islower(), word.isupper(), word.lower() in _SHORT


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
    return _LpReader(text, StatedModel(seconds_left)).read()


class _LpReader:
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
