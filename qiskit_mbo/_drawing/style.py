"""Colours and line styles. Hues are Okabe and Ito's, and none is the only cue."""

from typing import Any, NamedTuple

FONT_SIZE = 8.5

INK = "#222222"
GREY = "#767676"
PALE = "#E4E4E4"
PAPER = "#F6F6F6"
GREEN = "#009E73"
BLUE = "#0072B2"
SKY = "#56B4E9"
VERMILION = "#D55E00"


class Status(NamedTuple):
    """What became of a transaction, and how that looks as an arrow and as a bar."""

    name: str
    mark: str
    colour: str
    dashes: Any
    width: float
    fill: str
    hatch: str

    @property
    def line(self) -> dict[str, Any]:
        return {"color": self.colour, "linestyle": self.dashes, "linewidth": self.width}

    @property
    def bar(self) -> dict[str, Any]:
        return {"facecolor": self.fill, "edgecolor": self.colour, "hatch": self.hatch}


SETTLED = Status("settled", "✓", GREEN, "solid", 2.4, GREEN, "")
PARTIAL = Status("settled in part", "◐", BLUE, (0, (5, 1, 1, 1)), 2.0, SKY, "...")
UNSETTLED = Status("unsettled", "✗", VERMILION, (0, (4, 3)), 1.3, "#FBE3D0", "////")
PENDING = Status("to settle", "", BLUE, "solid", 1.4, BLUE, "")
HELD = Status("on hold", "‖", GREY, (0, (1, 2)), 1.4, PALE, "xxx")
STATUSES = (SETTLED, PARTIAL, UNSETTLED, PENDING, HELD)
