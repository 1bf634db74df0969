"""Running HiGHS against a deadline and Ctrl-C."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import highspy

from qiskit_mbo.problems.form.highs_model import silent_highs

Status = highspy.HighsModelStatus
UNBOUNDED = (Status.kUnbounded, Status.kUnboundedOrInfeasible)


class Runner:
    def __init__(self, deadline: float, seed: int) -> None:
        self._deadline = deadline
        self._seed = seed
        self._interrupted = False

    @property
    def stop_reason(self) -> str:
        """Why the search must end now, or an empty string."""
        if self._interrupted:
            return "interrupted"
        return "time_limit" if time.monotonic() >= self._deadline else ""

    def new_highs(self, **options: Any) -> highspy.Highs:
        return silent_highs(
            random_seed=self._seed,
            mip_rel_gap=0.0,
            mip_abs_gap=0.0,
            small_matrix_value=1e-12,
            large_matrix_value=1e20,
            **options,
        )

    def run(self, highs: highspy.Highs, grace: float = 0.0) -> Any:
        """Solve and return the status. ``grace`` seconds are granted even past the deadline."""
        highs.setOptionValue("time_limit", max(self._deadline - time.monotonic(), grace))
        if not grace:
            for event in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
                event.subscribe(self._pass_on_interrupt)
        highs.run()
        return highs.getModelStatus()

    def _pass_on_interrupt(self, event: Any) -> None:
        if self.stop_reason:
            event.interrupt()

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a stop reason, since an exception must not pass through HiGHS."""
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
            return

        def note(number: int, frame: Any) -> None:
            try:
                previous(number, frame)
            except KeyboardInterrupt:
                self._interrupted = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
