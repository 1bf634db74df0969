"""Shots as plain arrays and in Qiskit's results, their memory, and samplers without a thread."""

import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import psutil
from qiskit import QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2
from qiskit.primitives.containers import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import JobStatus

from qiskit_mbo._types import Bits, Floats
from qiskit_mbo.exceptions import InputError

_ALWAYS_AFFORDABLE = 2**26


@dataclass(frozen=True, eq=False)
class Shots:
    """What one circuit gave at one set of parameter values.

    Attributes:
        bits: A C-contiguous array. Row `i` is clbit `i`, and each column a measured string.
        weights: `None` if each column is one shot. After readout mitigation, the probability
            of each column, some of which may be 0.
        num_shots: The shots that the sampler spent.
    """

    bits: Bits
    weights: Floats | None
    num_shots: int

    def unweighted(self) -> Bits:
        """A column for each shot. Weights are rounded by the method of largest remainders."""
        if self.weights is None:
            return self.bits
        counts, remainders = np.divmod(self.weights * self.num_shots, 1)
        counts[np.argsort(-remainders, kind="stable")[: self.num_shots - int(counts.sum())]] += 1
        return self.bits.repeat(counts.astype(np.intp), axis=1)


Draw = Callable[[Floats, int], list[Shots]]
"""Takes rows of values in the order of `circuit.parameters`, and the shots for each row."""
RunJob = Callable[[list[SamplerPub]], list[list[Shots]]]
"""Runs pubs as one job, and gives the shots of each parameter set of each pub."""


def memory_budget() -> int:
    """The bytes one simulation may take: half of what is free."""
    return int(psutil.virtual_memory().available) // 2


def fits_in_memory(num_bytes: int) -> bool:
    """Whether a simulation may take `num_bytes`."""
    # Asking the system costs as much as a whole small simulation.
    return num_bytes <= _ALWAYS_AFFORDABLE or num_bytes <= memory_budget()


def require_memory(num_bytes: int, what: str, cure: str) -> None:
    """Refuse work that would exhaust the memory, before any is taken."""
    if not fits_in_memory(num_bytes):
        power = num_bytes.bit_length() - 1
        need = f"2^{power} bytes" if power >= 50 else f"{num_bytes / 2**30:,.2f} GiB"
        spare = f"{memory_budget() / 2**30:,.2f} GiB"
        raise InputError(f"{what} needs about {need} of memory, and {spare} can be spared. {cure}")


def require_finite(angles: np.ndarray) -> None:
    """Refuse NaN and infinite angles, which would give shots without meaning."""
    if not np.isfinite(angles).all():
        raise InputError("A gate angle is NaN or infinite. Check the parameter values.")


def shots_of(pub: SamplerPub) -> int:
    """The shots of a pub that is ready to run, and so has a number of them."""
    return cast(int, pub.shots)


def values_of(pub: SamplerPub) -> Floats:
    """A row for each parameter set, in the order of `circuit.parameters`."""
    values = pub.parameter_values.as_array(pub.circuit.parameters)
    return values.reshape(pub.size, pub.circuit.num_parameters)


def make_pub(circuit: QuantumCircuit, values: Floats, shots: int | None) -> SamplerPub:
    return SamplerPub.coerce(cast(SamplerPubLike, (circuit, values)), shots)


def as_clbits(bits: Bits, measured: Mapping[int, int], num_clbits: int) -> Bits:
    """Rows of clbits from rows of qubits, given the qubit that each measured clbit holds."""
    clbits = np.zeros((num_clbits, bits.shape[1]), dtype=np.uint8)
    clbits[list(measured)] = bits[list(measured.values())]
    return clbits


def to_result(pub: SamplerPub, drawn: Iterable[Bits], shots: int) -> SamplerPubResult:
    """Qiskit's form of the (clbits, shots) arrays of the pub's parameter sets."""
    circuit, total = pub.circuit, pub.size * shots
    rows = {r.name: [circuit.find_bit(clbit).index for clbit in r] for r in circuit.cregs}
    sizes = {name: (len(own) + 7) // 8 for name, own in rows.items()}
    cure = "Ask for fewer shots or parameter sets."
    require_memory(total * sum(sizes.values()), f"Holding {total:,} shots", cure)
    packed = {name: np.empty((*pub.shape, shots, size), np.uint8) for name, size in sizes.items()}
    for index, bits in zip(np.ndindex(pub.shape), drawn, strict=True):
        for name, own in rows.items():
            # This is many times faster than `np.packbits` across rows.
            by_byte = np.zeros((sizes[name], shots), dtype=np.uint8)
            for offset in range(min(8, len(own))):
                by_byte[: len(own[offset::8])] |= bits[own[offset::8]] * np.uint8(1 << offset)
            packed[name][index] = by_byte[::-1].T
    arrays = {name: BitArray(packed[name], len(own)) for name, own in rows.items()}
    metadata = {"shots": shots, "circuit_metadata": circuit.metadata}
    return SamplerPubResult(DataBin(**arrays, shape=pub.shape), metadata)


def from_result(result: SamplerPubResult) -> list[Shots]:
    """The shots of each parameter set, with one register after the other."""
    registers = list(result.data.values())
    if not (registers and isinstance(registers[0], BitArray)):
        raise InputError("The sampler returned no bits. It must measure, and classify, qubits.")
    bits = np.concatenate([each.to_bool_array("little") for each in registers], axis=-1)
    sets = bits.reshape(-1, *bits.shape[-2:])
    return [Shots(each.T.astype(np.uint8, order="C"), None, len(each)) for each in sets]


def bitstrings(bits: Bits) -> list[str]:
    """Each column as Qiskit writes it, with bit 0 last."""
    return [string.tobytes().decode() for string in bits[::-1].T + np.uint8(ord("0"))]


class FinishedJob(BasePrimitiveJob):
    """A job that ran when it was made. `result` gives what the work gave, or raised."""

    def __init__(self, work: Iterable[SamplerPubResult]) -> None:
        super().__init__(str(uuid.uuid4()))
        self._outcome: PrimitiveResult | Exception
        try:
            self._outcome = PrimitiveResult(list(work), metadata={"version": 2})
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

    def in_final_state(self) -> bool:
        return True

    def running(self) -> bool:
        return False

    cancel = cancelled = running


class BlockingSampler(BaseSamplerV2):
    """A simulator that works in the caller's thread, where Ctrl-C can reach it."""

    default_shots: int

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
        return FinishedJob(to_result(pub, self._draw(pub), shots_of(pub)) for pub in coerced)

    @abstractmethod
    def _draw(self, pub: SamplerPub) -> Iterable[Bits]:
        """A (clbits, shots) array for each parameter set."""
