"""QAOA circuits as complex statevectors.

Such a circuit alternates one-qubit gates with diagonal ones. Any one-qubit gate is
`P(α)·Ry(θ)·P(β)` up to a global phase, and its two phase gates can join the diagonals on either
side. That leaves one pass over the state for each diagonal, and a mixer that is real: it acts on
the real and imaginary parts apart, several qubits to a matrix product.
"""

import math
from collections.abc import Sequence

import numpy as np

from qiskit_mbo._compile import fused_kernel
from qiskit_mbo.sampling.circuits.gates import GateList
from qiskit_mbo.sampling.simulators.statevector import draw_states

_QUBITS_PER_PRODUCT = 4
# The low qubits of a diagonal are tabulated in blocks that fit the first-level cache.
_BLOCK_QUBITS = 9


class PhasedSimulator:
    """Holds all `2ⁿ` amplitudes of a circuit whose two-qubit gates are Rzz and CZ."""

    def __init__(self, gates: GateList) -> None:
        self._num_qubits = gates.num_qubits
        self.num_bytes = 24 << gates.num_qubits
        # A stage is one-qubit gates, then a diagonal. Each gate joins the earliest one it can.
        stage = [0] * gates.num_qubits
        coupled = [False] * gates.num_qubits
        self._singles: list[tuple[int, int, str, int]] = []
        doubles = []
        for name, qubits, angle in gates.steps:
            if name in ("cz", "rzz"):
                for low, high in map(sorted, qubits.tolist() if name == "cz" else [qubits]):
                    stage[low] = stage[high] = max(stage[low], stage[high])
                    coupled[low] = coupled[high] = True
                    doubles.append((stage[low], high, low, angle))
                continue
            (qubit,) = qubits
            if coupled[qubit] and name != "rz":
                stage[qubit], coupled[qubit] = stage[qubit] + 1, False
            self._singles.append((stage[qubit], qubit, name, angle))
        self._num_stages = max(stage) + 1
        table = np.array(doubles, dtype=np.intp).reshape(-1, 4)
        self._cz, self._rzz = table[table[:, 3] < 0].T, table[table[:, 3] >= 0].T

    def work(self, shots: int) -> float:
        """A rough count of the nanoseconds that one call of `sample` takes."""
        return self._num_qubits * (self._num_stages * 2.0**self._num_qubits + shots)

    def sample(self, angles: np.ndarray, seed: int, bits: np.ndarray) -> None:
        """Fill `bits` (qubits, shots) with shots of the circuit at these gate angles."""
        rotations, phases = self._stages(angles)
        real, imag, spare = np.empty((3, 1 << self._num_qubits))
        half = self._num_qubits // 2
        low, high = (_kron(part[:, :, :1]) for part in np.split(rotations[0], [half]))
        np.multiply(high, low.T, out=real.reshape(len(high), len(low)))
        imag.fill(0.0)
        # A diagonal after the last mixer cannot change what is measured.
        for diagonal, mixer in zip(phases, rotations[1:], strict=False):
            _apply_diagonal(diagonal, real, imag)
            for stop in range(self._num_qubits, 0, -_QUBITS_PER_PRODUCT):
                matrix = _kron(mixer[max(0, stop - _QUBITS_PER_PRODUCT) : stop])
                real, spare = _rotate_highest(matrix, real, spare), real
                imag, spare = _rotate_highest(matrix, imag, spare), imag
        np.square(real, out=real)
        real += np.square(imag, out=imag)
        draw_states(real, seed, bits)

    def _stages(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each stage's Ry matrices, and the lower-triangular `Φ` of its diagonal `exp(i·xᵀΦx)`."""
        shape = self._num_stages, self._num_qubits
        u, v = np.ones(shape, dtype=complex), np.zeros(shape, dtype=complex)
        for stage, qubit, name, angle in self._singles:
            a, b = _first_column(name, angles[angle] if angle >= 0 else 0.0)
            c, d = u.item(stage, qubit), v.item(stage, qubit)
            u[stage, qubit] = a * c - b.conjugate() * d
            v[stage, qubit] = b * c + a.conjugate() * d
        cos, sin = np.abs(u), np.abs(v)
        rotations = np.stack([cos, -sin, sin, cos], axis=-1).reshape(*shape, 2, 2)

        phases = np.zeros((*shape, self._num_qubits))
        each = np.arange(self._num_qubits)
        phases[:, each, each] = np.angle(v) - np.angle(u)
        phases[:-1, each, each] -= (np.angle(v) + np.angle(u))[1:]
        np.add.at(phases, tuple(self._cz[:3]), np.pi)
        stages, highs, lows, places = self._rzz
        np.add.at(phases, (stages, highs, lows), -2 * angles[places])
        np.add.at(phases, (stages, highs, highs), angles[places])
        np.add.at(phases, (stages, lows, lows), angles[places])
        return rotations, phases


def _first_column(name: str, angle: float) -> tuple[complex, complex]:
    """The `(u, v)` for which the gate is `[[u, −v*], [v, u*]]` up to a global phase."""
    if name == "h":
        return -1j * math.sqrt(0.5), -1j * math.sqrt(0.5)
    if name == "x":
        return 0j, -1j
    cos, sin = math.cos(angle / 2), math.sin(angle / 2)
    if name == "rz":
        return complex(cos, -sin), 0j
    return complex(cos), -1j * sin if name == "rx" else complex(sin)


def _kron(matrices: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """The tensor product, with the first matrix on the lowest qubit."""
    product = np.ones((1, 1))
    for matrix in matrices:
        blocks = matrix[:, None, :, None] * product[:, None, :]
        product = blocks.reshape(len(matrix) * len(product), -1)
    return product


def _rotate_highest(matrix: np.ndarray, state: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Apply `matrix` to the highest qubits and make them the lowest. A full round keeps order."""
    np.matmul(state.reshape(len(matrix), -1).T, matrix.T, out=out.reshape(-1, len(matrix)))
    return out


@fused_kernel
def _apply_diagonal(phases: np.ndarray, real: np.ndarray, imag: np.ndarray) -> None:
    """Multiply amplitude `x` by `exp(i·xᵀΦx)`, with sines and cosines for few of the `x`."""
    num_qubits = len(phases)
    lows = min(num_qubits, _BLOCK_QUBITS)
    size = 1 << lows
    angles, table_real, table_imag = np.empty(size), np.empty(size), np.empty(size)
    angles[0] = 0.0
    for qubit in range(lows):
        for x in range(1 << qubit):
            angle = angles[x] + phases[qubit, qubit]
            for other in range(qubit):
                angle += phases[qubit, other] * (x >> other & 1)
            angles[x + (1 << qubit)] = angle
    for x in range(size):
        table_real[x], table_imag[x] = np.cos(angles[x]), np.sin(angles[x])

    # Given the high bits, the rest of the phase is linear in the low bits: a tensor product.
    rest_real, rest_imag = np.empty(size), np.empty(size)
    for start in range(0, len(real), size):
        angle = 0.0
        for qubit in range(lows, num_qubits):
            for other in range(lows, qubit + 1):
                angle += phases[qubit, other] * (start >> qubit & start >> other & 1)
        rest_real[0], rest_imag[0] = np.cos(angle), np.sin(angle)
        for low in range(lows):
            angle = 0.0
            for qubit in range(lows, num_qubits):
                angle += phases[qubit, low] * (start >> qubit & 1)
            cos, sin = np.cos(angle), np.sin(angle)
            upper_real, upper_imag = rest_real[1 << low :], rest_imag[1 << low :]
            for x in range(1 << low):
                a, b = rest_real[x], rest_imag[x]
                upper_real[x], upper_imag[x] = a * cos - b * sin, a * sin + b * cos
        block_real, block_imag = real[start:], imag[start:]
        for x in range(size):
            cos = table_real[x] * rest_real[x] - table_imag[x] * rest_imag[x]
            sin = table_real[x] * rest_imag[x] + table_imag[x] * rest_real[x]
            a, b = block_real[x], block_imag[x]
            block_real[x], block_imag[x] = a * cos - b * sin, a * sin + b * cos
