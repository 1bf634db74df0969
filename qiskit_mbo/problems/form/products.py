"""Products of variables under an affine change of variables."""

import numpy as np
from scipy import sparse

from qiskit_mbo._types import Floats, Indices, Mask
from qiskit_mbo.exceptions import UnsupportedModelError

#: The most products of variables in a program: all pairs of 3,161 variables.
MAX_PRODUCTS = 5_000_000


def require_few_products(count: float, where: str = "The model") -> None:
    """Refuse a program before its products use up the memory."""
    if count > MAX_PRODUCTS:
        raise UnsupportedModelError(
            f"{where} has {count:,.0f} products of variables, and the limit is {MAX_PRODUCTS:,}. "
            "A dense quadratic of low rank can be written with one square for each factor."
        )


def expand_products(
    pairs: Indices, matrix: sparse.csr_array, offset: Floats, binary: Mask
) -> tuple[sparse.csr_array, Indices]:
    """Write the terms of ``z = matrix @ u + offset`` in the terms of ``u``.

    With T for ``matrix`` and t for ``offset``,
    zᵢzⱼ = tᵢtⱼ + tᵢ(Tu)ⱼ + tⱼ(Tu)ᵢ + Σ TᵢₐTⱼₖ uₐuₖ.

    Returns:
        The matrix from new terms to old ones, without the constants, and the new pairs.
    """
    if not len(pairs):
        return matrix, pairs
    size = matrix.shape[1]
    left, right = matrix[pairs[:, 0]], matrix[pairs[:, 1]]
    owner, first, second, weight = _row_products(left, right)
    square = (first == second) & binary[first]
    new_pairs, column = merge_pairs(first[~square], second[~square], size)
    linear = (
        sparse.diags_array(offset[pairs[:, 0]]) @ right
        + sparse.diags_array(offset[pairs[:, 1]]) @ left
        + sparse.csr_array((weight[square], (owner[square], first[square])), shape=left.shape)
    )
    quadratic = sparse.csr_array(
        (weight[~square], (owner[~square], column)), shape=(len(pairs), len(new_pairs))
    )
    no_products = sparse.csr_array((matrix.shape[0], len(new_pairs)))
    blocks = sparse.block_array([[matrix, no_products], [linear, quadratic]])
    return sparse.csr_array(blocks), new_pairs


def _row_products(
    left: sparse.csr_array, right: sparse.csr_array
) -> tuple[Indices, Indices, Indices, Floats]:
    """Multiply out ``(left @ u) * (right @ u)``: each product's row, variables and weight."""
    right_counts = np.diff(right.indptr).astype(np.intp)
    counts = np.diff(left.indptr) * right_counts
    require_few_products(counts.sum(), "With its integers written as bits, the model")
    owner = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    across, down = np.divmod(within, right_counts[owner])
    at_left, at_right = left.indptr[owner] + across, right.indptr[owner] + down
    return (
        owner,
        left.indices[at_left].astype(np.intp),
        right.indices[at_right].astype(np.intp),
        left.data[at_left] * right.data[at_right],
    )


def merge_pairs(first: Indices, second: Indices, size: int) -> tuple[Indices, Indices]:
    """The distinct unordered pairs, and the place of each given pair among them."""
    keys = np.minimum(first, second) * size + np.maximum(first, second)
    distinct, place = np.unique(keys, return_inverse=True)
    return np.column_stack(np.divmod(distinct, max(size, 1))), place
