"""Several solves on one device: their circuits in one job, and side by side on the chip."""

from collections.abc import Callable, Sequence
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterVector
from qiskit.primitives import SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.sampling.devices.job_log import BudgetExhausted, JobLog
from qiskit_mbo.sampling.devices.metering import MeteredSampler
from qiskit_mbo.sampling.jobs import (
    BlockingSampler,
    SamplerWrapper,
    as_data,
    empty_registers,
    pack_clbits,
    shots_of,
    unpack,
)

Value = TypeVar("Value")


class PackingSampler(SamplerWrapper):
    """Takes physical circuits, and joins those that share no qubit."""

    inner: MeteredSampler

    def require_room(self, *jobs: list[SamplerPub]) -> None:
        self.inner.require_room(*(_packed(pubs)[1] for pubs in jobs))

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        groups, joined = _packed(pubs)
        results: dict[int, SamplerPubResult] = {}
        for group, whole in zip(groups, iter(self.inner.run(joined).result()), strict=True):
            parts = _split(whole, [pubs[index] for index in group]) if group[1:] else [whole]
            results.update(zip(group, parts, strict=True))
        return [results[index] for index in range(len(pubs))]


def _packed(pubs: list[SamplerPub]) -> tuple[list[list[int]], list[SamplerPub]]:
    groups: list[list[int]] = []
    used = [_used_qubits(pub.circuit) for pub in pubs]
    for index, pub in enumerate(pubs):
        for group in groups:
            first = pubs[group[0]]
            if (first.shape, first.shots) == (pub.shape, pub.shots) and all(
                used[index].isdisjoint(used[other]) for other in group
            ):
                group.append(index)
                break
        else:
            groups.append([index])
    return groups, [_joined([pubs[index] for index in group]) for group in groups]


def _used_qubits(circuit: QuantumCircuit) -> set[int]:
    used = {qubit for item in circuit.data if item.name != "barrier" for qubit in item.qubits}
    return {circuit.find_bit(qubit).index for qubit in used}


def _joined(pubs: list[SamplerPub]) -> SamplerPub:
    if len(pubs) == 1:
        return pubs[0]
    circuits = [pub.circuit for pub in pubs]
    whole = QuantumCircuit(
        QuantumRegister(max(circuit.num_qubits for circuit in circuits), "q"),
        ClassicalRegister(sum(circuit.num_clbits for circuit in circuits), "meas"),
    )
    angles = iter(ParameterVector("angle", sum(circuit.num_parameters for circuit in circuits)))
    clbits = iter(whole.clbits)
    for circuit in circuits:
        own = circuit.assign_parameters([next(angles) for _ in circuit.parameters])
        places = [next(clbits) for _ in circuit.clbits]
        whole.compose(own, range(circuit.num_qubits), places, inplace=True, copy=False)
    rows = [pub.parameter_values.as_array(pub.circuit.parameters) for pub in pubs]
    values: Any = np.concatenate(rows, axis=-1)
    return SamplerPub.coerce((whole, values), pubs[0].shots)


def _split(whole: SamplerPubResult, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
    measured = whole.data["meas"]
    # Twirling may have rounded the shots up.
    pubs = [SamplerPub(pub.circuit, pub.parameter_values, measured.num_shots) for pub in pubs]
    packed = [empty_registers(pub) for pub in pubs]
    ends = np.cumsum([pub.circuit.num_clbits for pub in pubs])
    for index in np.ndindex(pubs[0].shape):
        parts = np.split(unpack(measured[index]), ends[:-1])
        for pub, own, clbits in zip(pubs, packed, parts, strict=True):
            pack_clbits(clbits, pub.circuit, own, index)
    return [
        SamplerPubResult(as_data(own, pub), whole.metadata)
        for pub, own in zip(pubs, packed, strict=True)
    ]


class Seat(BlockingSampler):
    """The sampler of one solve. Its `job_log` holds that solve to its share of the jobs."""

    def __init__(self, default_shots: int) -> None:
        self._default_shots, self.job_log = default_shots, JobLog()
        #: Pubs, or `None` at the end of the solve.
        self.requests: SimpleQueue[list[SamplerPub] | None] = SimpleQueue()
        #: Their results, or `None` if there will be no more.
        self.replies: SimpleQueue[list[SamplerPubResult] | None] = SimpleQueue()

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        self.job_log.charge(sum(pub.size * shots_of(pub) for pub in pubs))
        self.requests.put(pubs)
        if (results := self.replies.get()) is None:
            raise BudgetExhausted("The shared jobs have ended.")
        return results


def run_in_step(
    sampler: BlockingSampler, seats: Sequence[Seat], tasks: Sequence[Callable[[], Value]]
) -> tuple[list[Value], BaseException | None]:
    """What each task returns, and what ended the jobs early, if anything did.

    Task `i` samples through seat `i`. Each has a thread, but only one runs at a time, so a seed
    repeats the outcome. Jobs are submitted and waited for in the caller's thread.
    """
    values: list[Any] = [None] * len(tasks)
    crashes: list[BaseException] = []
    failure: BaseException | None = None
    asked: dict[Seat, list[SamplerPub]] = {}

    def work(index: int) -> None:
        try:
            values[index] = tasks[index]()
        except BaseException as error:
            crashes.append(error)
        seats[index].requests.put(None)

    def hear(seat: Seat) -> None:
        nonlocal failure
        try:
            pubs = seat.requests.get()
        except KeyboardInterrupt as error:
            failure, pubs = error, seat.requests.get()
        if pubs is not None:
            asked[seat] = pubs

    for index in range(len(tasks)):
        Thread(target=work, args=[index], daemon=True).start()
        hear(seats[index])
    while asked:
        turn, results = dict(asked), None
        asked.clear()
        try:
            if failure is None and not crashes:
                results = iter(sampler.run([pub for own in turn.values() for pub in own]).result())
        except BaseException as error:
            failure = error
        for seat, pubs in turn.items():
            seat.replies.put(None if results is None else [next(results) for _ in pubs])
            hear(seat)
    if crashes:
        raise crashes[0]
    return values, failure
