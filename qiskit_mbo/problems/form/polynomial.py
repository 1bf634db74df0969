"""Terms of degree three and more.

A program holds them as products of pairs: a product of bits is a continuous variable ``w`` with a
row ``w − a·b = 0``, where ``a`` and ``b`` are bits or such variables. That takes no qubit, and any
code that is right for quadratic rows is right for it. This module finds those variables again for
the code that has to be fast.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Bits, Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays


@dataclass(frozen=True)
class Products:
    """The variables that are products of bits, each after its two factors, and their rows."""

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
            return (a, a) if a == b and is_other(a) else tuple(sorted({*terms[a], *terms[b]}))

        def is_other(index: int) -> bool:
            return not binary[terms[index][0]]

        for variable, pair in zip(products.variables, products.factors.tolist(), strict=True):
            terms[variable] = times(*pair)
        terms += [times(*pair) for pair in arrays.pairs.tolist()]
        columns = [places.setdefault(term, len(places)) for term in terms]
        merge = sparse.csr_array(
            (np.ones(len(terms)), (np.arange(len(terms)), columns)), (len(terms), len(places))
        )
        rows, monomials = sparse.csr_array(arrays.rows @ merge), list(places)[size:]
        rows.eliminate_zeros()
        rows.sort_indices()
        starts = np.cumsum([0, *map(len, monomials)], dtype=np.intp)
        factors = np.fromiter(chain.from_iterable(monomials), np.intp)
        return cls(
            starts, factors, np.bincount(columns, arrays.costs).astype(float), rows, products
        )

    def fill(self, points: Floats) -> None:
        """Set the variables that stand for products, after a search has moved the others."""
        if self.products:
            self.products.fill(points)


def has_free_y(arrays: ProgramArrays) -> bool:
    """Whether any continuous variable is more than a product of bits."""
    count = int((~arrays.integral).sum())
    return bool(count) and ((products := Products.of(arrays)) is None or len(products.rows) < count)
