"""Running solves in step, so that what they all ask for next goes out as one job."""

from collections.abc import Callable, Sequence
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

from qiskit.primitives import SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.sampling.devices.ledger import BudgetExhausted, Ledger
from qiskit_mbo.sampling.jobs import BlockingSampler, shots_of

Value = TypeVar("Value")


class Seat(BlockingSampler):
    """The sampler of one solve. Its `ledger` holds that solve to its share of the jobs."""

    def __init__(self, default_shots: int) -> None:
        self._default_shots, self.ledger = default_shots, Ledger()
        #: Pubs, or `None` at the end of the solve.
        self.requests: SimpleQueue[list[SamplerPub] | None] = SimpleQueue()
        #: Their results, or `None` if there will be no more.
        self.replies: SimpleQueue[list[SamplerPubResult] | None] = SimpleQueue()

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        self.ledger.charge(sum(pub.size * shots_of(pub) for pub in pubs))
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
