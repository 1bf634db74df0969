"""Compiled loops that build a real matrix product state and draw shots from it.

Site `k` is stored at `offsets[k]` as a (2 · dims[k + 1], dims[k]) matrix, whose row
`bit · dims[k + 1] + b` and column `a` take left bond `a` to right bond `b`.
"""

import numpy as np

from qiskit_mbo._compile import fused_kernel
from qiskit_mbo.sampling.simulators.random_stream import uniform

# Rows start at length 1 or less, so what orthogonalizing leaves below this is rounding error.
_ROUNDING = 1e-14
# Shots that advance together, few enough to stay in the first-level cache.
_BLOCK = 256
# A site shrinks a shot's squared length by its probability, in practice never below 2⁻⁵³.
# Sixteen of those stay far from underflow.
_RESCALE_EVERY = 16


@fused_kernel
def build_sites(
    angles: np.ndarray,
    starts: np.ndarray,
    emits: np.ndarray,
    ranks: np.ndarray,
    carries: np.ndarray,
    flips: np.ndarray,
    dims: np.ndarray,
    offsets: np.ndarray,
    sites: np.ndarray,
) -> None:
    """Fill the zeroed `sites` in right-canonical form. See `MpsSimulator` for the tables."""
    widest = most_paths = 2
    for site in range(len(dims) - 1):
        widest = max(widest, dims[site])
        most_paths = max(most_paths, 1 << (starts[site + 1] - starts[site]))
    amplitude = np.empty(most_paths)
    emitted = np.empty(most_paths, np.int64)
    rows = np.empty((widest, 2 * widest))
    # Row b: the state right of the cut given bond value b, in the orthonormal basis so far.
    rest = np.empty((widest, widest))
    rest[0, 0], rest[0, 1] = 1.0, 0.0

    for site in range(len(dims) - 2, -1, -1):
        # A path gives the qubit's value in each of its segments, the measured one highest.
        paths = 1
        amplitude[0], emitted[0] = 1.0, 0
        for segment in range(starts[site], starts[site + 1]):
            cos, sin = np.cos(angles[segment] / 2), np.sin(angles[segment] / 2)
            for path in range(paths):
                was_one = 2 * path >= paths
                amplitude[paths + path] = amplitude[path] * (cos if was_one else sin)
                amplitude[path] *= -sin if was_one else cos
                emitted[paths + path] = emitted[path] ^ emits[segment]
            paths *= 2

        left, right = dims[site], dims[site + 1]
        for a in range(1 << ranks[site]):
            carried = flipped = 0
            for bit in range(ranks[site]):
                if a >> bit & 1:
                    carried ^= carries[site, bit]
                    flipped ^= flips[site, bit]
            for j in range(2 * right):
                rows[a, j] = 0.0
            for path in range(paths):
                weight, common = amplitude[path], path & flipped
                while common:
                    weight, common = -weight, common & (common - 1)
                half = right if 2 * path >= paths else 0
                b = carried ^ emitted[path]
                for j in range(right):
                    rows[a, half + j] += weight * rest[b, j]

        for a in range(1 << ranks[site]):
            for j in range(left):
                rest[a, j] = 0.0
            for _ in range(2):  # The second Gram-Schmidt pass removes the first one's rounding.
                for earlier in range(a):
                    overlap = 0.0
                    for j in range(2 * right):
                        overlap += rows[a, j] * rows[earlier, j]
                    for j in range(2 * right):
                        rows[a, j] -= overlap * rows[earlier, j]
                    rest[a, earlier] += overlap
            length = 0.0
            for j in range(2 * right):
                length += rows[a, j] * rows[a, j]
            length = np.sqrt(length)
            rest[a, a] = length
            scale = 1 / length if length > _ROUNDING else 0.0
            for j in range(2 * right):
                rows[a, j] *= scale
                sites[offsets[site] + j * left + a] = rows[a, j]


@fused_kernel
def draw_bond_two(sites: np.ndarray, order: np.ndarray, seed: int, bits: np.ndarray) -> None:
    """Fill `bits` (qubits, shots) when every bond has dimension 2, with all terms in registers."""
    shots = bits.shape[1]
    first, second = np.empty(shots), np.empty(shots)
    for shot in range(shots):
        first[shot], second[shot] = 1.0, 0.0
    for site in range(len(order)):
        at = 8 * site
        m0, m1, m2, m3 = sites[at], sites[at + 1], sites[at + 2], sites[at + 3]
        m4, m5, m6, m7 = sites[at + 4], sites[at + 5], sites[at + 6], sites[at + 7]
        row = bits[order[site]]
        for shot in range(shots):
            u, v = first[shot], second[shot]
            u0, v0 = m0 * u + m1 * v, m2 * u + m3 * v
            u1, v1 = m4 * u + m5 * v, m6 * u + m7 * v
            zero, one = u0 * u0 + v0 * v0, u1 * u1 + v1 * v1
            bit = uniform(seed, site * shots + shot) * (zero + one) < one
            first[shot] = u1 if bit else u0
            second[shot] = v1 if bit else v0
            row[shot] = bit
        if site % _RESCALE_EVERY == _RESCALE_EVERY - 1:
            for shot in range(shots):
                scale = 1 / (abs(first[shot]) + abs(second[shot]))
                first[shot] *= scale
                second[shot] *= scale


@fused_kernel
def draw_any_bond(
    sites: np.ndarray,
    dims: np.ndarray,
    offsets: np.ndarray,
    order: np.ndarray,
    first_site: int,
    bonds: np.ndarray,
    drawn: np.ndarray,
    seed: int,
    bits: np.ndarray,
) -> None:
    """Fill `bits` (qubits, shots) from `first_site` on, by a matrix product per site and block.

    Shot `s` arrives there with the bond vector `bonds[drawn[s]]`.
    """
    shots = bits.shape[1]
    widest = 2
    for dim in dims:
        widest = max(widest, dim)
    state, branches = np.empty((widest, _BLOCK)), np.empty((2 * widest, _BLOCK))
    zero, one, scale = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    chosen = np.empty(_BLOCK, np.uint8)
    for start in range(0, shots, _BLOCK):
        for shot in range(_BLOCK):
            bond = bonds[drawn[min(start + shot, shots - 1)]]
            for b in range(len(bond)):
                state[b, shot] = bond[b]
        for site in range(first_site, len(order)):
            left, right = dims[site], dims[site + 1]
            matrix = sites[offsets[site] : offsets[site + 1]].reshape(2 * right, left)
            np.dot(matrix, state[:left], branches[: 2 * right])
            for shot in range(_BLOCK):
                zero[shot] = one[shot] = 0.0
            for b in range(right):
                if_zero, if_one = branches[b], branches[right + b]
                for shot in range(_BLOCK):
                    zero[shot] += if_zero[shot] * if_zero[shot]
                    one[shot] += if_one[shot] * if_one[shot]
            for shot in range(_BLOCK):
                p0, p1 = zero[shot], one[shot]
                bit = uniform(seed, site * shots + start + shot) * (p0 + p1) < p1
                chosen[shot] = bit
                scale[shot] = 1 / np.sqrt(p1 if bit else p0)
            for b in range(right):
                if_zero, if_one, kept = branches[b], branches[right + b], state[b]
                for shot in range(_BLOCK):
                    w0, w1 = if_zero[shot], if_one[shot]
                    kept[shot] = (w1 if chosen[shot] else w0) * scale[shot]
            row = bits[order[site], start:]
            for shot in range(min(_BLOCK, shots - start)):
                row[shot] = chosen[shot]
