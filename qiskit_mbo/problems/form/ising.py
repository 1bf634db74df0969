"""From a quadratic function of bits to Pauli Z terms, by xᵢ = (1 − zᵢ)/2."""

from dataclasses import dataclass, replace

import numpy as np
from qiskit.quantum_info.operators.symplectic import SparsePauliOp
from scipy import sparse

from qiskit_mbo._types import Floats, Indices
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.problems.form.products import expand_products, merge_pairs


@dataclass(frozen=True)
class Ising:
    """H = offset + Σ fieldsᵢ Zᵢ + Σ couplingsₖ ZᵢZⱼ, with (i, j) the k-th of ``pairs``."""

    offset: float
    fields: Floats
    pairs: Indices
    couplings: Floats

    @classmethod
    def from_qubo(cls, constant: float, costs: Floats, pairs: Indices) -> "Ising":
        """From the costs of the bits followed by the costs of the products in ``pairs``."""
        size = len(costs) - len(pairs)
        linear, couplings = costs[:size], costs[size:] / 4
        shared = np.bincount(pairs.ravel(), np.repeat(couplings, 2), minlength=size)
        offset = constant + linear.sum() / 2 + couplings.sum()
        return cls(float(offset), -linear / 2 - shared, pairs, couplings)

    def operator(self) -> SparsePauliOp:
        """The operator without its offset. Qubit i is bit i."""
        terms = [("Z", [i], value) for i, value in enumerate(self.fields.tolist()) if value]
        couplings = zip(self.pairs.tolist(), self.couplings.tolist(), strict=True)
        terms += [("ZZ", pair, value) for pair, value in couplings if value]
        return SparsePauliOp.from_sparse_list(terms or [("", [], 0.0)], max(len(self.fields), 1))


def fix_continuous(arrays: ProgramArrays, y: Floats) -> ProgramArrays:
    """The program over the integral variables alone, with any functions evaluated at ``y``."""
    point = np.zeros(arrays.num_variables)
    point[~arrays.integral] = y
    fixed = arrays.restrict(np.flatnonzero(arrays.integral), point)
    term = fixed.functions
    if term is None:
        return fixed
    own = term.num_binary
    quadratic, linear, constant = term.coefficients(term.offset[own:])
    first, second = np.nonzero(quadratic)
    pairs, offset = np.column_stack([first, second]), term.offset[:own]
    costs = np.r_[linear, quadratic[first, second]]
    constant += float(costs @ np.r_[offset, offset[first] * offset[second]])
    terms, pairs = expand_products(pairs, term.matrix[:own], offset, fixed.binary)
    return add_to_objective(replace(fixed, functions=None), constant, costs @ terms, pairs)


def add_to_objective(
    arrays: ProgramArrays, constant: float, costs: Floats, pairs: Indices
) -> ProgramArrays:
    """Add a quadratic function, given as costs of the variables and then of ``pairs``."""
    size = arrays.num_variables
    both = np.concatenate([arrays.pairs, pairs])
    merged, place = merge_pairs(both[:, 0], both[:, 1], size)
    products = np.bincount(place, np.r_[arrays.costs[size:], costs[size:]], len(merged))
    new_column = np.r_[np.arange(size), size + place[: len(arrays.pairs)]]
    rows = sparse.csr_array(
        (arrays.rows.data, new_column[arrays.rows.indices], arrays.rows.indptr),
        shape=(arrays.num_rows, size + len(merged)),
        copy=True,
    )
    return replace(
        arrays,
        pairs=merged,
        constant=arrays.constant + constant,
        costs=np.r_[arrays.costs[:size] + costs[:size], products],
        rows=rows,
    )
