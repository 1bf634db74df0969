"""Several solves on one device: their circuits in one job, and side by side on the chip."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import TypeVar

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterVector
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo._threads import in_thread
from qiskit_mbo.sampling.circuits.gates import used_qubits
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted, JobLog
from qiskit_mbo.sampling.jobs import RunJob, Shots, make_pub, shots_of

Value = TypeVar("Value")


class Packing:
    """Physical pubs, with those that share no qubit `joined` if that is `allowed`."""

    def __init__(self, pubs: list[SamplerPub], allowed: bool) -> None:
        used = [used_qubits(pub.circuit) for pub in pubs if allowed and len(pubs) > 1]

        def fit(one: int, other: int) -> bool:
            is_alike = (pubs[one].shape, pubs[one].shots) == (pubs[other].shape, pubs[other].shots)
            return allowed and is_alike and used[one].isdisjoint(used[other])

        groups: list[list[int]] = []
        # For each pub, its group and its clbits in that group's circuit.
        self._places: list[tuple[int, slice]] = []
        for index, pub in enumerate(pubs):
            free = (k for k, group in enumerate(groups) if all(fit(index, i) for i in group))
            if (chosen := next(free, len(groups))) == len(groups):
                groups.append([])
            first = sum(pubs[other].circuit.num_clbits for other in groups[chosen])
            self._places.append((chosen, slice(first, first + pub.circuit.num_clbits)))
            groups[chosen].append(index)
        self.joined = [_joined([pubs[index] for index in group]) for group in groups]

    def split(self, results: list[list[Shots]]) -> list[list[Shots]]:
        """The shots of each pub, from those of the joined ones."""
        return [
            [Shots(whole.bits[clbits], None, whole.num_shots) for whole in results[group]]
            for group, clbits in self._places
        ]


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
    return make_pub(whole, np.concatenate(rows, axis=-1), pubs[0].shots)


class Seat:
    """Where one solve asks for jobs. Its `job_log` holds that solve to its share of them."""

    def __init__(self) -> None:
        self.job_log = JobLog()
        #: Pubs, or none at the end of the solve.
        self.requests: SimpleQueue[list[SamplerPub]] = SimpleQueue()
        #: Their results, or none if there will be no more.
        self.replies: SimpleQueue[list[list[Shots]]] = SimpleQueue()

    def run(self, pubs: list[SamplerPub]) -> list[list[Shots]]:
        self.job_log.charge(sum(pub.size * shots_of(pub) for pub in pubs))
        self.requests.put(pubs)
        if not (results := self.replies.get()):
            raise BudgetExhausted("The shared jobs have ended.")
        return results

    def leave(self, _: object) -> None:
        self.requests.put([])


def run_in_step(
    run: RunJob, seats: Sequence[Seat], tasks: Sequence[Callable[[], Value]]
) -> tuple[list[Value], BaseException | None]:
    """What each task returns, and what ended the jobs early, if anything did.

    Task `i` samples through seat `i`. Each has a thread, but only one runs at a time, so a seed
    repeats the outcome. Jobs are submitted and waited for in the caller's thread.
    """
    outcomes, asked = list[Future[Value]](), dict[Seat, list[SamplerPub]]()
    failure: BaseException | None = None

    def hear(seat: Seat) -> None:
        nonlocal failure
        try:
            asked[seat] = seat.requests.get()
        except KeyboardInterrupt as error:
            failure, asked[seat] = error, seat.requests.get()

    for task, seat in zip(tasks, seats, strict=False):
        outcomes.append(in_thread(task))
        outcomes[-1].add_done_callback(seat.leave)
        hear(seat)
    while turn := {seat: pubs for seat, pubs in asked.items() if pubs}:
        results = []
        try:
            if failure is None and not any(each.done() and each.exception() for each in outcomes):
                results = run([pub for pubs in turn.values() for pub in pubs])
        except BaseException as error:
            failure = error
        for seat, pubs in turn.items():
            seat.replies.put(results[: len(pubs)])
            del results[: len(pubs)]
            hear(seat)
    return [outcome.result() for outcome in outcomes], failure
