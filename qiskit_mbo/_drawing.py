"""The canvas, colours and labels that all pictures share. It imports matplotlib only when used."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from qiskit_mbo._text import printable

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

SMALL = 8.5  # The size of labels, in points.
NARROW = 4.0  # The width, in inches, of a figure that a phone shows at about its natural size.


class Colour:
    """The hues are Okabe and Ito's, and none is the only cue."""

    INK, GREY, PALE, PAPER = "#222222", "#767676", "#E4E4E4", "#F6F6F6"
    GREEN, BLUE, SKY, ORANGE, PEACH = "#009E73", "#0072B2", "#56B4E9", "#D55E00", "#FBE3D0"


_INKED = "text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"
_SETTINGS: Any = {
    # A name with two dollar signs is not a formula.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "figure.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": False,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.1,
    # The palette is chosen for white paper, whatever the style in use.
    "figure.facecolor": "white",
    "axes.facecolor": "white",
    **dict.fromkeys(_INKED, Colour.INK),
}


@contextmanager
def canvas(width: float, height: float, title: str, by_hand: bool = False) -> Iterator["Figure"]:
    """A new figure, in inches. What is drawn inside the block takes the common look."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with rc_context(_SETTINGS):
        figure = Figure((width, height))
        figure.set_layout_engine("none" if by_hand else "constrained")
        FigureCanvasAgg(figure)
        figure.suptitle(title, wrap=width <= NARROW, y=1 - 0.12 / height if by_hand else None)
        # pyplot does not track the figure, and this lets a notebook show it all the same.
        vars(figure)["_repr_png_"] = partial(rendered, figure, "png", 100)
        yield figure


def rendered(figure: "Figure", format: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, dpi=dpi)
    return buffer.getvalue()


def round_ticks(axis: "Axis", count: int = 6, is_whole: bool = True) -> None:
    """Put up to about ``count`` ticks at round numbers."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], integer=is_whole, min_n_ticks=1))


def label(text: str, limit: int = 18) -> str:
    """``text`` in at most ``limit`` characters, all of which the font can draw."""
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties, findfont

    text = printable(_cut(text, limit))
    for weight in ("normal", "bold"):
        fonts = (FontProperties(family=[name], weight=weight) for name in rcParams["font.family"])
        known = _characters(*map(findfont, fonts))
        text = "".join(char if ord(char) in known else ascii(char)[1:-1] for char in text)
    return _cut(text, limit)


def number(value: float, digits: int = 6) -> str:
    """A float to about ``digits`` digits, with an exponent only when it is extreme."""
    is_long = 10 ** (digits - 1) <= abs(value) < 1e12
    text = f"{value:,.0f}" if is_long else f"{value + 0.0:,.{digits}g}"
    return text.replace("-", "−")


def width_of(text: str) -> float:
    """The width of the longest line of a label, in inches."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font, measure = FontProperties(size=SMALL), text_to_path.get_text_width_height_descent
    # Hinting makes drawn text a little wider than its outline.
    return 1.04 * max(measure(line, font, False)[0] for line in text.split("\n")) / 72


def _cut(text: str, limit: int) -> str:
    # Long names tend to differ at the end, so the middle goes.
    tail = limit // 3
    return text if len(text) <= limit else f"{text[: limit - tail - 1]}…{text[-tail:]}"


@cache
def _characters(*font_files: str) -> set[int]:
    from matplotlib.ft2font import FT2Font

    return {code for path in font_files for code in FT2Font(path).get_charmap()}
