"""Checks on an LP file before HiGHS reads it. Line numbers are kept."""

import re
from collections.abc import Iterator

from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.translators.files.screened import Condition, Product, Screened, quoted

_NUMBER = r"(?>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)"
_NAME = r"[^\s\d+\-*/^<>=:\[\]][^\s+\-*^<>=:\[\]]*+"
_HEADING = re.compile(
    r"^[^\S\n]*+(?:(?P<rows>subject +to|such +that|s\.t\.|st\.?|lazy +constraints)"
    r"|(?P<refused>user +cuts|general +constraints|genconstrs|sos|pwl(?:obj)?)"
    r"|(?P<binaries>binaries|binary|bin)|(?P<end>end)"
    r"|(?P<other>bounds?|generals?|gen|integers?|semi-continuous|semis?))"
    r"(?!\S)(?![^\S\n]*+(?:[:<>=]|free\b))",
    re.IGNORECASE | re.MULTILINE,
)
_SENSE = re.compile(r"\s*(?:min|max)(?:imize|imise|imum)?\b(\s+multi-objectives)?", re.IGNORECASE)
_ROW = re.compile(
    rf"\s*+(?:(?P<name>[^\s:]++)\s*+:)?"
    rf"(?P<condition>\s*+(?P<switch>{_NAME})\s*+=\s*+(?P<active>[01])\s*+(?P<arrow><?->))?"
    rf"(?P<left>[^<>=:]*+)[<>=]{{1,2}}[\s+-]*+(?:{_NUMBER}|inf(?:inity)?)(?!\S)",
    re.IGNORECASE,
)
_BRACKET = re.compile(r"([+-]?)\s*+\[([^\]]*+)\]")
_PRODUCT = re.compile(
    rf"\s*+([+-]?)\s*+({_NUMBER})?\s*+({_NAME})\s*+(?:\^\s*+2(?![\d.])|\*\s*+({_NAME}))"
    r"\s*+(?=[+-]|\Z)"
)
_INDEXED_NAME = re.compile(r"(?<=\w)\[([\w,.]*+)\]")


def screen_lp(text: str) -> Screened:
    """Check the sections of an LP file, and set quadratic rows and indicators aside."""
    text = re.sub(r"\\\*[^\\]*?\*\\|\\.*", lambda comment: _blank(comment[0]), text)
    # HiGHS would take the brackets of a name such as x[1,2] for a quadratic part.
    text = _INDEXED_NAME.sub(r"⟦\1⟧", text)
    sense = _SENSE.match(text)
    if not sense:
        raise InputError(f"an LP file starts with Minimize or Maximize, not {quoted(text[:999])}.")
    if sense[1]:
        raise UnsupportedModelError("several objectives (multi-objective) are not supported.")
    headings = list(_HEADING.finditer(text))
    if not any(heading["end"] for heading in headings):
        raise InputError("the closing End is missing, so the file may be cut short.")

    screened = Screened()
    pieces = [text[: headings[0].start()]]
    stops = [*(heading.start() for heading in headings[1:]), len(text)]
    previous = None
    for heading, stop in zip(headings, stops, strict=True):
        title, body = heading[0], text[heading.end() : stop]
        if heading["end"] and text[heading.end() :].strip():
            raise InputError(f"{_line(text, heading.start())}: there is more text after End.")
        if heading["refused"]:
            if body.strip():
                raise UnsupportedModelError(
                    f"{_line(text, heading.start())}: the section {quoted(title)} is not supported."
                )
            title = ""
        elif heading["rows"]:
            title = "" if previous == "rows" else "subject to"
            body = "".join(_rows(text, heading.end(), stop, screened))
        elif heading["binaries"]:
            screened.binaries.update(body.split())
        pieces += [title, body]
        previous = heading.lastgroup
    screened.text = "".join(pieces) + "\n"
    screened.names = {name: _indexed(name) for name in re.findall(_NAME, text) if "⟦" in name}
    return screened


def _rows(text: str, position: int, stop: int, screened: Screened) -> Iterator[str]:
    while row := _ROW.match(text, position, stop):
        index, left = len(screened.row_names), row["left"]
        screened.row_names.append(row["name"] and _indexed(row["name"]))
        if row["condition"]:
            both_ways = row["arrow"] == "<->"
            screened.conditions[index] = Condition(row["switch"], int(row["active"]), both_ways)
        if bracket := "[" in left and _BRACKET.search(left):
            products = _products(bracket[2], -1 if bracket[1] == "-" else 1)
            rest = left[: bracket.start()] + left[bracket.end() :]
            if not products or row["condition"] or "[" in rest:
                raise InputError(
                    f"{_line(text, row.start('left'))}: cannot read the quadratic part of "
                    f"{quoted(left)}."
                )
            screened.products[index] = products
            # Terms of zero keep the variables known to HiGHS, in the file's order.
            zeros = "".join(f" + 0 {first} + 0 {second}" for first, second, _ in products)
            left = left[: bracket.start()] + zeros + _blank(bracket[0]) + left[bracket.end() :]
        yield _blank(text[position : row.start("left")]) + f" r{index}: "
        yield left + text[row.end("left") : row.end()]
        position = row.end()
    if rest := text[position:stop].lstrip():
        raise InputError(
            f"{_line(text, stop - len(rest))}: expected terms, then <=, >= or =, then a number, "
            f"but found {quoted(rest.splitlines()[0])}."
        )
    yield text[position:stop]


def _products(text: str, sign: int) -> list[Product]:
    """The terms within a pair of brackets, or none if they are not all products."""
    products, position = [], 0
    while term := _PRODUCT.match(text, position):
        value = sign * float(term[1] + (term[2] or "1"))
        products.append(Product(term[3], term[4] or term[3], value))
        position = term.end()
    return products if position == len(text) else []


def _indexed(name: str) -> str:
    return name.replace("⟦", "[").replace("⟧", "]")


def _blank(text: str) -> str:
    return " " + "\n" * text.count("\n")


def _line(text: str, position: int) -> str:
    number = text.count("\n", 0, position) + 1
    return f"line {number}"
