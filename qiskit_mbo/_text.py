"""Showing users' text."""


def counted(number: int, noun: str) -> str:
    """``number`` with ``noun``, in the plural unless it is 1."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that a terminal does not obey them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
