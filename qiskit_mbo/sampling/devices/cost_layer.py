"""Fitting QAOA's cost layer to a chip: the strongest couplings that a line of qubits affords."""

from collections.abc import Collection

import numpy as np
from qiskit.transpiler.passes.routing.commuting_2q_gate_routing import SwapStrategy
from scipy.optimize import quadratic_assignment

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.sampling.circuits.qaoa import CostLayer, Link

#: The two-qubit errors that a shot may expect. At this many, half of the shots have none.
ERROR_BUDGET = 0.7
_MOST_REPS = 3
# A further repetition is taken if it leaves this much of the weight that a single one keeps.
_DEEPER_SHARE = 0.8


def fit_layer(weights: Floats, gates: int, reps: int | None, gaps: Collection[int]) -> CostLayer:
    """The layer that keeps most of the symmetric ``weights``, with ``gates`` CX gates in all.

    The line has no coupler after the places in ``gaps``. ``reps`` of ``None`` is chosen here.
    """
    choices = range(1, _MOST_REPS + 1) if reps is None else [reps]
    layers = [_best_layer(weights, each and gates // each, each, gaps) for each in choices]
    return [each for each in layers if each.share >= _DEEPER_SHARE * layers[0].share][-1]


def _best_layer(weights: Floats, gates: int, reps: int, gaps: Collection[int]) -> CostLayer:
    size, path = len(weights), _heavy_path(weights)
    if size < 2 or not weights.any():
        return CostLayer(path.tolist(), [], reps)
    # A layer of swaps takes about 1.5 gates for each qubit.
    most = 0 if gaps else min(size - 2, int(gates / (1.5 * size - 3 + 1e-9)))
    strategy, found = SwapStrategy.from_line(list(range(size)), most), []
    start, rng = np.eye(size)[path], np.random.default_rng(0)
    for depth in range(most + 1):
        reach = (strategy.distance_matrix >= 0) & (strategy.distance_matrix <= depth)
        better = quadratic_assignment(
            reach, weights, options={"maximize": True, "P0": start, "rng": rng}
        )
        for order in (path, better.col_ind):
            links, kept = _route(weights, order, strategy, depth, gates, gaps)
            found.append(CostLayer(order.tolist(), links, reps, min(1.0, 2 * kept / weights.sum())))
    return max(found, key=lambda layer: (round(layer.share, 9), -len(layer.links)))


def _heavy_path(weights: Floats) -> Indices:
    """An order of the bits that grows at whichever end has the stronger coupling."""
    path, unused = [int(weights.max(axis=0).argmax())], np.ones(len(weights), dtype=bool)
    while len(path) < len(weights):
        unused[[path[0], path[-1]]] = False
        end, bit = divmod(
            int(np.where(unused, weights[[path[0], path[-1]]], -1).argmax()), len(unused)
        )
        path.insert(end * len(path), bit)
    return np.array(path)


def _route(
    weights: Floats,
    order: Indices,
    strategy: SwapStrategy,
    depth: int,
    gates: int,
    gaps: Collection[int],
) -> tuple[list[Link], float]:
    """The links of so many swap layers, and the weight of the couplings among them."""
    held, left, met = order.tolist(), weights.copy(), list[tuple[int, bool, float]]()
    for layer in range(depth + 1):
        swapped = {min(pair) for pair in strategy.swap_layer(layer)} if layer < depth else set()
        for place in sorted(range(len(held) - 1), key=lambda p: (p in swapped, p % 2)):
            a, b = held[place : place + 2]
            met.append((place, place in swapped, 0.0 if place in gaps else left.item(a, b)))
            left[a, b] = left[b, a] = 0.0
            held[place : place + 2] = (b, a) if place in swapped else (a, b)
    # A swap takes three gates, with or without a coupling, and a coupling alone takes two.
    alone = sorted(
        (k for k, (_, swaps, _) in enumerate(met) if not swaps), key=lambda k: -met[k][2]
    )
    dropped = set(alone[max(0, gates - 3 * (len(met) - len(alone))) // 2 :])
    links, needed, kept = list[Link](), set[int](), 0.0
    for index, (place, swaps, weight) in reversed(list(enumerate(met))):
        couples, swaps = (
            weight > 0 and index not in dropped,
            swaps and bool(needed & {place, place + 1}),
        )
        if couples or swaps:
            links.append(Link(place, place + 1, couples, swaps))
            needed, kept = needed | {place, place + 1}, kept + weight * couples
    return links[::-1], kept
