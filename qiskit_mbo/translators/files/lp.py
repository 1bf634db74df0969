"""The reader of CPLEX-style LP files."""

import math
import re
from collections.abc import Callable
from functools import partial

from qiskit_optimization import INFINITY

from qiskit_mbo._types import Clock, Terms
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.translators.files.stated import NUMBER, TOO_LARGE, Condition, StatedModel, quoted
from qiskit_mbo.translators.rows import Expression, Row, on_line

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
_LISTS = "binaries", "integers", "semis", "semi_integers"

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
_SIDES = {">": ["lower"], "<": ["upper"], "": ["lower", "upper"]}


class _LpText(StatedModel):
    """A position in the text that only moves forward, and what tells a heading from a name.

    A variable may be called ``bin`` or ``end``, so what follows a word and its indent both count.
    """

    def __init__(self, text: str, seconds_left: Clock) -> None:
        super().__init__(seconds_left)
        self.text = _COMMENT.sub(lambda found: " " + "\n" * found[0].count("\n"), text)
        self.position = 0
        self._line, self._counted = 1, 0
        self._title, self._title_indent, self._entry_indent = "", 0, -1
        self._has_flush_entries = False

    def sees(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        return pattern.match(self.text, self.position)

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Move past ``pattern`` if it comes next."""
        if found := pattern.match(self.text, self.position):
            self.position = found.end()
        return found

    def line(self) -> int:
        """Move to the next word, and return its line."""
        self.position = self._next_word(self.position)
        self._line += self.text.count("\n", self._counted, self.position)
        self._counted = self.position
        return self._line

    def indent(self) -> int | None:
        """Move to the next word, and return its indent if it is the first of its line."""
        self.position = self._next_word(self.position)
        return self._indent_at(self.position)

    def error(self, message: str, kind: type[InputError] = InputError) -> InputError:
        return kind(on_line(self.line(), message))

    def expected(self, what: str) -> InputError:
        start = self._next_word(self.position)
        if found := self.text[start : start + 100].partition("\n")[0]:
            return self.error(f"expected {what}, but found {quoted(found)}.")
        return self.error("the closing End is missing, so the file may be cut short.")

    def take_title(self, pattern: re.Pattern[str], indent: int) -> re.Match[str] | None:
        """Move past the title of a section, and remember how it is laid out."""
        if title := self.take(pattern):
            self._title, self._title_indent, self._entry_indent = title[0], indent, -1
        return title

    def note_entry(self) -> None:
        """Remember how the entry that comes next is laid out."""
        self.step()
        if (indent := self.indent()) is not None:
            self._entry_indent = indent
            self._has_flush_entries |= indent <= self._title_indent

    def at_heading(self) -> bool:
        """Whether a heading comes next, where a constraint, a bound or a set could also start."""
        if self.indent() is None or not (heading := self.sees(_HEADING)):
            return False
        end, is_variable = heading.end(), heading[0] in self.index
        if is_variable and _IS_FREE.match(self.text, end):
            return False
        if not (heading[0].isalpha() or is_variable) or not _GOES_ON_BELOW.match(self.text, end):
            return True
        # Rows and bounds may start with a sign. No other section does.
        if heading.lastgroup not in ("rows", "cuts", "bounds") or _GOES_ON.match(self.text, end):
            return False
        starts_bounds = heading.lastgroup == "bounds" and _STARTS_A_BOUND.match(self.text, end)
        return bool(starts_bounds) or not is_variable

    def ends_objective(self, position: int) -> bool:
        """Whether a heading is at ``position``, where the objective could also have a variable."""
        heading = _HEADING.match(self.text, position)
        if heading is None or (indent := self._indent_at(position)) is None:
            return False
        after = self._next_word(heading.end())
        goes_on = _GOES_ON.match(self.text, after) or _HEADING.match(self.text, after)
        is_name = self.text.startswith(":", after) or (goes_on and indent > self._title_indent)
        return " " in heading[0] or not is_name

    def at_heading_in_list(self) -> bool:
        """Whether a heading comes next in a list of names, where only the layout can tell."""
        if (indent := self.indent()) is None:
            return False
        is_deeper = indent > self._title_indent
        if not (heading := self.sees(_HEADING)):
            stands_out = not is_deeper and self._entry_indent > self._title_indent
            if stands_out and (lone := self.sees(_LONE_WORD)) and lone[1] not in self.index:
                raise self.expected("a known section, or a variable that the model uses")
            return False
        word, end, after = heading[0], heading.end(), self._next_word(heading.end())
        if heading.lastgroup == "sets" and _STARTS_A_SET.match(self.text, after):
            return True
        next_line, is_last = self.text.rfind("\n", end, after) + 1, after == len(self.text)
        if not all(part in self.index for part in word.split()):
            if next_line or is_last or not is_deeper or not word.isalpha():
                return True
        elif is_deeper or heading.lastgroup == "end":
            return is_last and not is_deeper
        elif max(self._entry_indent, after - next_line if next_line else 0) > self._title_indent:
            return True
        elif _style(word) != _style(self._title) or not self._has_flush_entries:
            return _style(word) == _style(self._title)
        raise self.error(
            f"{quoted(word)} could be a variable or a heading. Rename the variable, or indent the "
            "names and not the headings."
        )

    def _indent_at(self, position: int) -> int | None:
        start = position
        while start and self.text[start - 1] == " ":
            start -= 1
        return position - start if not start or self.text[start - 1] == "\n" else None

    def _next_word(self, position: int) -> int:
        found = _WORD.search(self.text, position)
        return found.start() if found else len(self.text)


class LpModel(_LpText):
    """The model of an LP file, read section by section."""

    def __init__(self, text: str, seconds_left: Clock) -> None:
        super().__init__(text, seconds_left)
        self._objective()
        entries: dict[str, Callable[[], object]] = {
            "rows": lambda: self.rows.append(self._row()),
            "cuts": self._row,  # A user cut removes no whole point, so it is passed over.
            "bounds": self._bound,
            "sets": self._ordered_set,
            **{kind: partial(self._listed_name, kind) for kind in _LISTS},
        }
        while True:
            line, indent = self.line(), self.indent()
            if indent is None or not (heading := self.take_title(_HEADING, indent)):
                raise self.expected("a sign and a term, or a section such as Subject To")
            if (kind := str(heading.lastgroup)) == "end":
                break
            while not (self.at_heading_in_list() if kind in _LISTS else self.at_heading()):
                if kind == "refused":
                    message = f"the section {quoted(heading[0])} is not supported."
                    raise UnsupportedModelError(on_line(line, message))
                self.note_entry()
                entries[kind]()
        if self.text[self.position :].strip():
            raise self.error("there is more text after End.")
        self._refuse_false_names()

    def _objective(self) -> None:
        if not (sense := self.take_title(_SENSE, self.indent() or 0)):
            if self.at_heading():
                return
            raise self.expected("an LP file, which starts with Minimize or Maximize")
        if sense[3]:
            message = "several objectives (multi-objective) are not supported."
            raise self.error(message, UnsupportedModelError)
        if sense[2] and re.search(r"; *$", self.text, re.MULTILINE):
            raise self.error("this is lp_solve's LP format. Write it as MPS, with -wfmps.")
        self.maximize = sense[1].lower() == "max"
        if not self.ends_objective(self._next_word(self.position)):
            self.note_entry()
            self.take(_LABEL)
            self.objective = self._expression(is_objective=True)

    def _row(self) -> tuple[Row, Condition | None]:
        line, label, found = self.line(), self.take(_LABEL), self.take(_CONDITION)
        condition = Condition(found[1], int(found[2]), found[3] == "<->", line) if found else None
        leading = self.take(_LEADING_LIMIT)
        terms, constant = self._expression(is_objective=False)
        if not (trailing := self.take(_LIMIT)):
            raise self.expected("a sign and a term, or <=, >= or = and then a number")
        if not (self.sees(_LINE_END) or self.sees(_LABEL)):
            raise self.expected("the end of the line, as variables belong on the left")
        limits = _limits(leading, trailing, line)
        lower, upper = limits.get("lower", -math.inf), limits.get("upper", math.inf)
        name = label[1] if label else None
        return Row(name, terms, lower - constant, upper - constant, line), condition

    def _expression(self, is_objective: bool) -> Expression:
        """Read terms for as long as signs join them."""
        terms: Terms = {}
        constant, is_first = 0.0, True
        while True:
            term = _TERM.match(self.text, self.position)
            # After a lone sign, the name is a variable. Otherwise it may be the next heading.
            if is_objective and term and (term[2] or not term[1]):
                term = None if self.ends_objective(term.start(3)) else term
            if term and (term[1] or is_first):
                key = (self._variable(term[3]),)
                terms[key] = terms.get(key, 0.0) + self._coefficient(term)
                self.position = term.end()
            elif (term := self.sees(_CONSTANT)) and (term[1] or is_first):
                constant += self._coefficient(term)
                self.position = term.end()
            elif (term := self.sees(_OPENING)) and (term[1] or is_first):
                self.position = term.end()
                self._add_products(terms, (-1) ** term[1].count("-"))
            else:
                return Expression(terms, constant)
            is_first = False
            self.step()

    def _add_products(self, terms: Terms, sign: int) -> None:
        products: list[tuple[tuple[int, int], float]] = []
        while not (closing := self.take(_CLOSING)):
            term = _TERM.match(self.text, self.position)
            factor = term and (term[1] or not products) and _FACTOR.match(self.text, term.end())
            if not (term and factor):
                raise self.expected("a quadratic term such as + 2 x * y or + x ^ 2, or ]")
            pair = self._variable(term[3]), self._variable(factor[1] or term[3])
            products.append((pair if pair[0] <= pair[1] else pair[::-1], self._coefficient(term)))
            self.position = factor.end()
            self.step()
        for key, value in products:
            terms[key] = terms.get(key, 0.0) + (sign / 2 if closing[1] else sign) * value

    def _coefficient(self, term: re.Match[str]) -> float:
        signs, number = term.group(1, 2)
        if (value := float(number) if number else 1.0) >= INFINITY:
            raise self.error(TOO_LARGE.format(quoted(number)))
        return -value if signs.count("-") % 2 else value

    def _variable(self, name: str) -> int:
        return self.index[name] if name in self.index else self.declare(name, self.line())

    def _bound(self) -> None:
        line, start = self.line(), self.position
        leading, name = self.take(_LEADING_LIMIT), self.take(_NAME)
        is_free = not leading and self.take(_FREE)
        trailing = None if is_free else self.take(_LIMIT)
        if not (name and (leading or trailing or is_free) and self.sees(_LINE_END)):
            self.position = start
            raise self.expected("a bound such as 0 <= x <= 5, x >= 1 or x free")
        index = self._variable(name[1])
        given, self.variables[index].line = self.bounds[index], line
        if is_free and sum(abs(bound) < INFINITY for bound in given.values()) == 2:
            message = f"{quoted(name[1])} has two bounds and is also free. Keep one of the two."
            raise InputError(on_line(line, message))
        # CBC writes "x <= 3" and then "x Free" for a variable that has no lower bound.
        given |= {"lower": -math.inf} if is_free else _limits(leading, trailing, line)

    def _listed_name(self, kind: str) -> None:
        if not (name := self.sees(_NAME)):
            raise self.expected("the name of a variable")
        if name[1] not in self.index:
            self.strangers.append(self._variable(name[1]))
        variable = self.variables[self.index[name[1]]]
        variable.binary |= kind == "binaries"
        variable.integral |= kind in ("integers", "semi_integers")
        variable.semi |= kind in ("semis", "semi_integers")
        self.position = name.end()

    def _ordered_set(self) -> None:
        line, members = self.line(), []
        if not (start := self.take(_SET)):
            raise self.expected("a set such as name: S1:: x:1 y:2")
        while self.line() and not self.sees(_SET) and (member := self.take(_MEMBER)):
            members.append((self._variable(member[1]), float(member[2])))
        self.sets.append((start[1], int(start[2]), members, line))

    def _refuse_false_names(self) -> None:
        """Refuse slips that happen to be legal names, and would change the model unnoticed."""
        for name, index in self.index.items():
            variable = self.variables[index]
            is_listed = variable.integral or variable.binary or variable.semi
            if _NOT_A_NAME.fullmatch(name) and not (is_listed or index in self.bounds):
                fault = "is neither a finite number nor a declared variable."
            elif _JOINT.search(name) and all(p in self.index for p in _JOINT.split(name) if p):
                fault = "is not a variable. Separate names by spaces alone."
            elif not name.isprintable() and "".join(filter(str.isprintable, name)) in self.index:
                fault = "differs from another variable by an invisible character."
            else:
                continue
            raise InputError(on_line(variable.line, f"{quoted(name)} {fault}"))


def _style(word: str) -> tuple[bool, bool, bool]:
    """A writer spells all its headings alike: in one case, and all short or all in full."""
    return word.islower(), word.isupper(), word.lower() in ("st", "bin", "gen", "int", "semi")


def _limits(left: re.Match[str] | None, right: re.Match[str] | None, line: int) -> dict[str, float]:
    """The limits set by a comparison on the left of the terms and one on their right."""
    given = [(left[2].translate(_MIRROR), left[1])] if left else []
    given += [(right[1], right[2])] if right else []
    sides = [(side, _value(text)) for sense, text in given for side in _SIDES[sense.strip("=")]]
    if len(dict(sides)) < len(sides):
        raise InputError(on_line(line, "two comparisons must both be <= or both be >=."))
    return dict(sides)


def _value(text: str) -> float:
    number = text.lstrip("+- \n")
    return -float(number) if text.removesuffix(number).count("-") % 2 else float(number)
