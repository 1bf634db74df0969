"""Showing users' text."""

from collections.abc import Sequence
from decimal import Decimal


def counted(number: int, noun: str) -> str:
    """``number`` with ``noun``, in the plural unless it is 1."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str, width: int | None = None) -> str:
    """Spell out characters that a terminal would act on, and cut the text to ``width``."""
    if not text.isprintable():
        text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
    return text if width is None or len(text) <= width else text[: width - 3] + "..."


def figure(number: Decimal) -> str:
    """An amount in full."""
    return f"{number:,f}" if number.is_finite() else "unlimited"


def short_figure(number: Decimal | float) -> str:
    """An objective: a float to twelve digits, and a decimal to four places at most."""
    if not isinstance(number, Decimal):
        return f"{number:,.12g}"
    return f"{number:,.4f}" if len(f"{number:f}".partition(".")[2]) > 4 else figure(number)


def json_number(number: Decimal | float | None) -> float | None:
    """A decimal as JSON holds it."""
    if not isinstance(number, Decimal):
        return number
    return int(number) if number == int(number) else float(number)


def unique_names(wanted: Sequence[str | None], prefix: str) -> list[str]:
    """A different name for each entry. The first to ask for a name keeps it."""
    reserved = set(wanted)
    last_number: dict[str, int] = {}
    names: dict[str, None] = {}
    for index, given in enumerate(wanted):
        name = stem = given or f"{prefix}{index}"
        while name in reserved and (stem in names or not given):
            last_number[stem] = last_number.get(stem, 1) + 1
            name = f"{stem}_{last_number[stem]}"
        reserved.add(name)
        names[name] = None
    return list(names)
