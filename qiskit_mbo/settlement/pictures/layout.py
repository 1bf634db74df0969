"""Where the cards, arrows and labels of a diagram go. All lengths are in inches."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from qiskit_mbo._types import Floats

Edge = tuple[int, int]

_ALONG = np.linspace(0, 1, 121)
_GAP = 0.05
_LANE = 0.62
_ROW = 0.38
_RADII = (1.4, 1.65, 1.9, 2.2, 2.5, 2.8)
_MAX_IN_RING = 12
_MAX_SEATINGS = 6


@dataclass(frozen=True)
class DiagramLayout:
    """The centre of each card and label, the points of each arrow, and any guide lines."""

    cards: Floats
    arrows: list[Floats]
    labels: Floats
    guides: list[Floats]


def ring(cards: Floats, edges: list[Edge], labels: Floats) -> DiagramLayout | None:
    """Cards of the given sizes on an ellipse, or ``None`` if something would be covered."""
    if len(edges) > _MAX_IN_RING or any(start == end for start, end in edges):
        return None
    count = len(cards)
    for radius, seats in product(_RADII, _seatings(count, edges)):
        angles = np.pi / 2 + np.pi / count - 2 * np.pi * seats / count
        centres = radius * np.column_stack([1.45 * np.cos(angles), np.sin(angles)])
        apart = np.abs(centres[:, None] - centres) > (cards[:, None] + cards) / 2 + 4 * _GAP
        if not (apart.any(axis=2) | np.eye(count, dtype=bool)).all():
            continue
        arrows = _curves(centres, cards, edges)
        if any(len(arrow) < 20 or _inside(arrow, centres, cards).any() for arrow in arrows):
            continue
        spots = None if _heads_touch(arrows) else _label_spots(arrows, labels, centres, cards)
        if spots is not None:
            return DiagramLayout(centres, arrows, spots, [])
    return None


def ladder(cards: Floats, edges: list[Edge], labels: Floats) -> DiagramLayout:
    """A column for each card and a row for each arrow, so that nothing can overlap."""
    right = np.cumsum(cards[:, 0] + 3 * _GAP)
    columns = right - cards[:, 0] / 2
    centres = np.column_stack([columns, cards[:, 1] / 2])
    arrows, spots = [], []
    for row, (start, end) in enumerate(edges, start=1):
        ends = columns[start], columns[end] + 0.4 * (start == end)
        arrows.append(np.column_stack([np.linspace(*ends, 60), np.full(60, -row * _ROW)]))
        spots.append((np.mean(ends), -row * _ROW + labels[row - 1, 1] / 2 + _GAP))
    guides = [np.array([(x, 0), (x, -(len(edges) + 0.4) * _ROW)]) for x in columns]
    return DiagramLayout(centres, arrows, np.array(spots), guides)


def _seatings(count: int, edges: list[Edge]) -> Floats:
    """The orders round the ring that keep arrows shortest, and so cross few."""
    orders = np.array([(0, *rest) for rest in permutations(range(1, count))])
    starts, ends = np.array(edges).T
    steps = np.abs(orders[:, starts] - orders[:, ends])
    lengths = np.minimum(steps, count - steps).sum(axis=1)
    return orders[lengths == lengths.min()][:_MAX_SEATINGS]


def _curves(centres: Floats, cards: Floats, edges: list[Edge]) -> list[Floats]:
    """An arc for each edge, from card to card. Those between the same two fan out."""
    lanes = defaultdict(list)
    for index, edge in enumerate(edges):
        lanes[min(edge), max(edge)].append(index)
    curves, t = [], _ALONG[:, None]
    for index, edge in enumerate(edges):
        low, high = sorted(edge)
        chord, shared = centres[high] - centres[low], lanes[low, high]
        normal = np.array([-chord[1], chord[0]]) / np.hypot(*chord)
        bend = _LANE * (shared.index(index) - (len(shared) - 1) / 2)
        points = centres[low] + t * chord + 4 * t * (1 - t) * bend * normal
        points = points[~_inside(points, centres[[low, high]], cards[[low, high]]).any(axis=1)]
        curves.append(points if edge[0] == low else points[::-1])
    return curves


def _heads_touch(arrows: list[Floats]) -> bool:
    tips = np.array([arrow[-1] for arrow in arrows])
    return any(
        np.delete(_inside(arrow, tips, np.full(2, 0.12)), index, axis=1).any()
        for index, arrow in enumerate(arrows)
    )


def _label_spots(
    arrows: list[Floats], labels: Floats, centres: Floats, cards: Floats
) -> Floats | None:
    """A place on each arrow, near its middle, where the label covers nothing else."""
    taken, sizes = centres, cards
    for index, (arrow, size) in enumerate(zip(arrows, labels, strict=True)):
        spots = arrow[np.argsort(np.abs(np.linspace(-1, 1, len(arrow))), kind="stable")]
        others = np.vstack([arrow[[0, -1]], *arrows[:index], *arrows[index + 1 :]])
        blocked = _inside(spots, taken, sizes + size).any(axis=1)
        blocked |= _inside(spots, others, size).any(axis=1)
        # Enough of the arrow must show at each end to tell its style and direction.
        blocked |= _inside(spots, arrow[[0, -1]], size + 0.45).any(axis=1)
        if blocked.all():
            return None
        taken, sizes = np.vstack([taken, spots[blocked.argmin()]]), np.vstack([sizes, size])
    return taken[len(centres) :]


def _inside(points: Floats, centres: Floats, sizes: Floats) -> np.ndarray:
    """Whether each point (a row) is in or next to each box (a column)."""
    return np.asarray((np.abs(points[:, None] - centres) < sizes / 2 + _GAP).all(axis=2))
