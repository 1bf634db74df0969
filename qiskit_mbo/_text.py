"""Showing users' text."""


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that a terminal does not obey them."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
