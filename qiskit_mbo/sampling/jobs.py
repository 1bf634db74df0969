"""Samplers that do their work in the caller's thread, where Ctrl-C can reach it."""

import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import cast

from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import JobStatus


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
