"""Samplers that work in the caller's thread, where Ctrl-C can reach them, and their packed bits."""

import math
import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import cast

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BasePrimitiveJob,
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import JobStatus

from qiskit_mbo.sampling.checks import require_memory


def shots_of(pub: SamplerPub) -> int:
    """The shots of a pub that `BlockingSampler.run` has completed."""
    return cast(int, pub.shots)


class FinishedJob(BasePrimitiveJob):
    """A job that ran when it was made. `result` gives what `work` returned, or raised."""

    def __init__(self, work: Callable[[], list[SamplerPubResult]]) -> None:
        super().__init__(str(uuid.uuid4()))
        self._outcome: PrimitiveResult | Exception
        try:
            self._outcome = PrimitiveResult(work(), metadata={"version": 2})
        except Exception as error:
            self._outcome = error

    def result(self) -> PrimitiveResult:
        if isinstance(self._outcome, Exception):
            raise self._outcome
        return self._outcome

    def status(self) -> JobStatus:
        return JobStatus.DONE if self.done() else JobStatus.ERROR

    def done(self) -> bool:
        return not isinstance(self._outcome, Exception)

    def running(self) -> bool:
        return False

    def cancelled(self) -> bool:
        return False

    def in_final_state(self) -> bool:
        return True

    def cancel(self) -> bool:
        return False


class BlockingSampler(BaseSamplerV2):
    """A sampler whose `run` returns when the work is done."""

    _default_shots: int

    @property
    def default_shots(self) -> int:
        """The shots of a pub when neither it nor the call gives a number."""
        return self._default_shots

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> FinishedJob:
        """Sample each pub.

        Args:
            pubs: Measured circuits, each alone or as `(circuit, values)` or
                `(circuit, values, shots)`.
            shots: The shots of pubs that give no number of their own.

        Returns:
            A finished job, with one result for each pub.
        """
        shots = self.default_shots if shots is None else shots
        coerced = [SamplerPub.coerce(pub, shots) for pub in pubs]
        return FinishedJob(lambda: self._sample(coerced))

    @abstractmethod
    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        """Run pubs that all have their number of shots."""


class SamplerWrapper(BlockingSampler):
    """A sampler that adds one service to `inner`."""

    def __init__(self, inner: BaseSamplerV2, default_shots: int) -> None:
        self.inner = inner
        self._default_shots = default_shots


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
