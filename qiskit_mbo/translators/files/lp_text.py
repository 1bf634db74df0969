"""Moving through the text of an LP file, and telling its headings from its variables."""

import re
from collections.abc import Container

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.translators.files.stated import NUMBER, quoted
from qiskit_mbo.translators.rows import on_line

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
