"""The figure that every picture is drawn on."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from qiskit_mbo._drawing.style import INK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
def canvas(width: float, height: float, layout: Any = "constrained") -> Iterator["Figure"]:
    """A new figure, in inches. What is drawn inside the block takes the common look."""
    from matplotlib import rc_context
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with rc_context(_SETTINGS):
        figure = Figure(figsize=(width, height), layout=layout)
        FigureCanvasAgg(figure)
        # pyplot does not track the figure, and this lets a notebook show it all the same.
        vars(figure)["_repr_png_"] = partial(_as_png, figure)
        yield figure


def _as_png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
