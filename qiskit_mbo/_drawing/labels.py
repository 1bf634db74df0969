"""Users' names and numbers, as text that fits in a picture."""

from decimal import Decimal
from functools import lru_cache
from typing import Any

from qiskit_mbo._drawing.style import FONT_SIZE
from qiskit_mbo._text import printable
from qiskit_mbo.exceptions import InputError


def label(text: str, limit: int = 18) -> str:
    """``text`` in at most ``limit`` characters, all of which the font can draw."""
    fonts = [_fonts(weight) for weight in ("normal", "bold")]
    shown = "".join(
        char
        if all(any(font.get_char_index(ord(char)) for font in choices) for choices in fonts)
        else ascii(char)[1:-1]
        for char in printable(_cut(text, limit))
    )
    return _cut(shown, limit)


def heading(title: str | None, default: str) -> str:
    """The caller's title, or else ``default``."""
    if title is not None and not isinstance(title, str):
        raise InputError(f"title must be text, not {type(title).__name__}")
    return default if title is None else label(title, 80)


def money(number: Decimal) -> str:
    """An amount in full where that is short, and without cents that are zero."""
    text = f"{number:,.0f}" if number == int(number) else f"{number:,f}"
    return (text if len(text) <= 17 else f"≈{float(number):.6g}").replace("-", "−")


def number(value: float, digits: int = 6) -> str:
    """A float to about ``digits`` digits, with an exponent only when it is extreme."""
    is_long = 10 ** (digits - 1) <= abs(value) < 1e12
    text = f"{value:,.0f}" if is_long else f"{value + 0.0:,.{digits}g}"
    return text.replace("-", "−")


def width_of(text: str) -> float:
    """The width of the longest line, in inches."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=FONT_SIZE)
    measure = text_to_path.get_text_width_height_descent
    # Hinting makes drawn text a little wider than its outline.
    return 1.04 * max(measure(line, font, False)[0] for line in text.split("\n")) / 72


def _cut(text: str, limit: int) -> str:
    # Long names tend to differ at the end, so the middle goes.
    tail = limit // 3
    return text if len(text) <= limit else f"{text[: limit - tail - 1]}…{text[-tail:]}"


def _fonts(weight: str) -> list[Any]:
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties, findfont

    families = rcParams["font.family"]
    return [_load(findfont(FontProperties(family=[name], weight=weight))) for name in families]


@lru_cache(maxsize=16)
def _load(path: str) -> Any:
    from matplotlib.ft2font import FT2Font

    return FT2Font(path)
