"""The structure of a program: which variables are tied, and which stand for products of bits."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays, selection


def ties(arrays: ProgramArrays) -> sparse.csr_array:
    """A line for each row and then for each product, marking the variables in it."""
    members = arrays.term_members
    return sparse.vstack([arrays.row_sizes @ members, members[arrays.num_variables :]], "csr")


def independent_groups(arrays: ProgramArrays, variables: Indices) -> list[Indices]:
    """Split ``variables`` into groups that do not affect each other while the rest stay fixed."""
    if not len(variables):
        return []
    if arrays.functions:
        return [variables]
    labels = group_labels(ties(arrays)[:, variables])
    order = np.argsort(labels, kind="stable")
    return np.split(variables[order], np.flatnonzero(np.diff(labels[order])) + 1)


def group_labels(tied: sparse.csr_array) -> Indices:
    """For each column of a sparse matrix, the number of the group that its lines tie it to."""
    entries, (height, width) = sparse.coo_array(tied), tied.shape
    links = entries.data, (entries.col, width + entries.row)
    graph = sparse.csr_array(links, shape=(width + height,) * 2)
    return connected_components(graph, directed=False)[1][:width].astype(np.intp)


def distinct_columns(bits: Bits) -> tuple[Indices, Indices]:
    """Where each distinct string first stands, in sorted order, and which of them each one is."""
    if not len(bits):
        return np.zeros(1, dtype=np.intp), np.zeros(bits.shape[1], dtype=np.intp)
    packed = np.ascontiguousarray(np.packbits(bits, axis=0).T)
    width = packed.shape[1]
    keys = packed.view(f">u{width}" if width in (1, 2, 4, 8) else f"V{width}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


@dataclass(frozen=True)
class Products:
    """The variables that are products of bits, each after its two factors, and their rows.

    They hold the terms of degree three and more. Each is a continuous ``w`` with a row
    ``w − a·b = 0``, where ``a`` and ``b`` are bits or such variables. That takes no qubit, and any
    code that is right for quadratic rows is right for it. Code that has to be fast looks them up.
    """

    arrays: ProgramArrays
    variables: Indices
    factors: Indices
    rows: Indices

    @classmethod
    def of(cls, arrays: ProgramArrays) -> "Products | None":
        """Those of a program, or ``None`` if it has none."""
        size, matrix = arrays.num_variables, arrays.rows
        is_zero = (arrays.row_lower == 0) & (arrays.row_upper == 0)
        rows = np.flatnonzero(is_zero & (np.diff(matrix.indptr) == 2))
        entries = matrix.indptr[rows, None] + np.arange(2)
        variables, terms = np.sort(matrix.indices[entries], axis=1).astype(np.intp).T
        is_open = ~arrays.integral & (arrays.lower <= 0) & (arrays.upper >= 1)
        fits = (variables < size) & (terms >= size) & (matrix.data[entries].sum(axis=1) == 0)
        fits[fits] = is_open[variables[fits]]
        rows, variables, factors = rows[fits], variables[fits], arrays.pairs[terms[fits] - size]
        known, order = arrays.binary.copy(), list[int]()
        while len(ready := np.flatnonzero(known[factors].all(axis=1) & ~known[variables])):
            order += ready[np.unique(variables[ready], return_index=True)[1]].tolist()
            known[variables[ready]] = True
        return cls(arrays, variables[order], factors[order], rows[order]) if order else None

    def fill(self, points: Floats | Bits) -> None:
        """Set the products in a point, or in a matrix with a point in each column."""
        for variable, (a, b) in zip(self.variables.tolist(), self.factors.tolist(), strict=True):
            points[variable] = points[a] * points[b]

    def extended(self, bits: Bits) -> Bits:
        """The bits, which are the first variables, and below them the products in their order."""
        values = np.zeros((self.arrays.num_variables, *bits.shape[1:]), np.uint8)
        values[: len(bits)] = bits
        self.fill(values)
        return np.concatenate([bits, values[np.sort(self.variables)]])

    def as_binaries(self) -> ProgramArrays:
        """The same program, with the products declared binary."""
        arrays = self.arrays
        lower, upper, integral = arrays.lower.copy(), arrays.upper.copy(), arrays.integral.copy()
        lower[self.variables], upper[self.variables], integral[self.variables] = 0, 1, True
        return replace(arrays, lower=lower, upper=upper, integral=integral)


@dataclass(frozen=True)
class Polynomial:
    """A program with its products multiplied out, over the same variables and rows.

    ``costs`` and ``rows`` go over the variables and then the monomials. Monomial ``k`` is the
    product of ``factors[starts[k]:starts[k + 1]]``, and only one of two factors can repeat a
    variable. The variables that stand for products, and their rows, have no entries.
    """

    starts: Indices
    factors: Indices
    costs: Floats
    rows: sparse.csr_array
    products: Products | None

    @classmethod
    def of(cls, arrays: ProgramArrays) -> "Polynomial":
        if (products := Products.of(arrays)) is None:
            starts = 2 * np.arange(len(arrays.pairs) + 1)
            return cls(starts, arrays.pairs.ravel(), arrays.costs, arrays.rows, None)
        size, binary = arrays.num_variables, arrays.binary.tolist()
        terms: list[tuple[int, ...]] = [(index,) for index in range(size)]
        places = {term: index for index, term in enumerate(terms)}

        def times(a: int, b: int) -> tuple[int, ...]:
            is_square = a == b and not binary[terms[a][0]]
            return (a, a) if is_square else tuple(sorted({*terms[a], *terms[b]}))

        for variable, pair in zip(products.variables, products.factors.tolist(), strict=True):
            terms[variable] = times(*pair)
        terms += [times(*pair) for pair in arrays.pairs.tolist()]
        columns = np.array([places.setdefault(term, len(places)) for term in terms])
        merge, monomials = selection(columns, len(places)).T, list(places)[size:]
        starts = np.cumsum([0, *map(len, monomials)], dtype=np.intp)
        factors = np.fromiter(chain.from_iterable(monomials), np.intp)
        rows = sparse.csr_array(arrays.rows @ merge).sorted_indices()
        return cls(starts, factors, arrays.costs @ merge, rows, products)


def has_free_y(arrays: ProgramArrays) -> bool:
    """Whether any continuous variable is more than a product of bits."""
    count = int((~arrays.integral).sum())
    return bool(count) and ((products := Products.of(arrays)) is None or len(products.rows) < count)
