"""Between Qiskit's packed `BitArray` and arrays with one row per bit."""

import math
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.sampling.checks import require_memory
from qiskit_mbo.sampling.jobs import shots_of


def empty_registers(pub: SamplerPub) -> dict[str, np.ndarray]:
    """Room for the packed shots of each of the pub's registers."""
    sizes = {register.name: (len(register) + 7) // 8 for register in pub.circuit.cregs}
    shape = (*pub.shape, shots_of(pub))
    shots = math.prod(shape)
    require_memory(
        shots * sum(sizes.values()),
        f"Holding {shots:,} shots",
        "Ask for fewer shots or parameter sets.",
    )
    return {name: np.empty((*shape, size), np.uint8) for name, size in sizes.items()}


def as_data(packed: dict[str, np.ndarray], pub: SamplerPub) -> DataBin:
    """The data of the pub's result, from the packed shots of each register."""
    arrays = {r.name: BitArray(packed[r.name], len(r)) for r in pub.circuit.cregs}
    return DataBin(**arrays, shape=pub.shape)


def pack(bits: np.ndarray, rows: Sequence[int | None], out: np.ndarray) -> None:
    """Write a register into `out` (shots, bytes). Its bit `i` is `bits[rows[i]]`, or 0."""
    packed = np.zeros(out.shape[::-1], dtype=np.uint8)
    for offset in range(min(8, len(rows))):
        filled = [(-1 - byte, row) for byte, row in enumerate(rows[offset::8]) if row is not None]
        if filled:
            targets, sources = np.array(filled).T
            packed[targets] |= bits[sources] * np.uint8(1 << offset)
    out[...] = packed.T


def pack_clbits(
    clbits: np.ndarray,
    circuit: QuantumCircuit,
    packed: dict[str, np.ndarray],
    index: tuple[int, ...],
) -> None:
    """Write one parameter set of all registers, from a row for each clbit of `circuit`."""
    for register in circuit.cregs:
        rows = [circuit.find_bit(clbit).index for clbit in register]
        pack(clbits, rows, packed[register.name][index])


def unpack(array: BitArray) -> np.ndarray:
    """The shots of one parameter set as a C-contiguous (bits, shots) array."""
    by_byte = np.ascontiguousarray(array.array.T[::-1])
    bits = (by_byte[:, None, :] >> np.arange(8, dtype=np.uint8)[:, None]) & np.uint8(1)
    return bits.reshape(-1, array.num_shots)[: array.num_bits]
