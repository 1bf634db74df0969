"""The canvas, colours and labels that all pictures share."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

from qiskit_mbo._input_error import InputError
from qiskit_mbo._text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from matplotlib.ft2font import FT2Font

FONT_SIZE = 8.5
# In inches: the width of a figure that a phone shows at about its natural size.
NARROW = 4.0

# The hues are Okabe and Ito's, and none is the only cue.
INK = "#222222"
GREY = "#767676"
PALE = "#E4E4E4"
PAPER = "#F6F6F6"
GREEN = "#009E73"
BLUE = "#0072B2"
SKY = "#56B4E9"
VERMILION = "#D55E00"


class StatusStyle(NamedTuple):
    """What became of a transaction, and how that looks as an arrow and as a bar."""

    name: str
    mark: str
    colour: str
    dashes: str | tuple[int, tuple[int, ...]]
    width: float
    fill: str
    hatch: str

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "linewidth": self.width}

    @property
    def bar(self) -> dict[str, Any]:
        return {"facecolor": self.fill, "edgecolor": self.colour, "hatch": self.hatch}


SETTLED = StatusStyle("settled", "✓", GREEN, "solid", 2.4, GREEN, "")
PARTIAL = StatusStyle("settled in part", "◐", BLUE, (0, (5, 1, 1, 1)), 2.0, SKY, "...")
UNSETTLED = StatusStyle("unsettled", "✗", VERMILION, (0, (4, 3)), 1.3, "#FBE3D0", "////")
PENDING = StatusStyle("to settle", "", BLUE, "solid", 1.4, BLUE, "")
HELD = StatusStyle("on hold", "‖", GREY, (0, (1, 2)), 1.4, PALE, "xxx")
STATUSES = (SETTLED, PARTIAL, UNSETTLED, PENDING, HELD)


_SETTINGS: Any = {
    # A name with two dollar signs is not a formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": False,
    "legend.frameon": False,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.1,
    # The palette is chosen for white paper, whatever the style in use.
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    **dict.fromkeys(
        ("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), INK
    ),
}


@contextmanager
def canvas(width: float, height: float, laid_out: bool = False) -> Iterator["Figure"]:
    """A new figure, in inches. What is drawn inside the block takes the common look."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with rc_context(_SETTINGS):
        figure = Figure(figsize=(width, height))
        figure.set_layout_engine("none" if laid_out else "constrained")
        FigureCanvasAgg(figure)
        # pyplot does not track the figure, and this lets a notebook show it all the same.
        vars(figure)["_repr_png_"] = partial(rendered, figure, "png", 100)
        yield figure


def rendered(figure: "Figure", format: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, dpi=dpi)
    return buffer.getvalue()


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


def _fonts(weight: str) -> list["FT2Font"]:
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties, findfont

    families = rcParams["font.family"]
    return [_load(findfont(FontProperties(family=[name], weight=weight))) for name in families]


@lru_cache(maxsize=16)
def _load(path: str) -> "FT2Font":
    from matplotlib.ft2font import FT2Font

    return FT2Font(path)
