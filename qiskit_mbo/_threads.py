"""Running compiled code and requests so that a deadline and Ctrl-C still reach it."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from threading import Thread
from typing import TypeVar

Answer = TypeVar("Answer")

_POLL_SECONDS = 0.02


def run_together(
    jobs: Sequence[Callable[[], object]], stop: Callable[[], None], is_late: Callable[[], bool]
) -> None:
    """Run jobs that release the interpreter, each in a thread. ``stop`` asks them to return."""
    errors: list[Exception] = []

    def run(job: Callable[[], object]) -> None:
        try:
            job()
        except Exception as error:
            errors.append(error)

    threads = [Thread(target=run, args=[job], daemon=True) for job in jobs]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                if is_late():
                    stop()
                thread.join(_POLL_SECONDS)
    except BaseException:
        stop()
        raise
    if errors:
        raise errors[0]


def within(seconds: float, ask: Callable[[], Answer]) -> Answer:
    """What ``ask`` returns, or ``TimeoutError``. A call that stalls is left behind in a thread."""
    answer: Future[Answer] = Future()

    def run() -> None:
        try:
            answer.set_result(ask())
        except BaseException as error:
            answer.set_exception(error)

    Thread(target=run, daemon=True).start()
    return answer.result(seconds)
