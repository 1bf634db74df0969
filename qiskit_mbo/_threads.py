"""Running compiled code and requests so that a deadline and Ctrl-C still reach it."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from threading import Thread
from typing import TypeVar

Answer = TypeVar("Answer")
Job = Callable[[], object]

# On Windows, Ctrl-C does not end a wait that has no timeout.
_POLL_SECONDS = 0.02


def run_together(jobs: Sequence[Job], stop: Job = lambda: None) -> None:
    """Run jobs that release the interpreter, each in a thread. ``stop`` asks them to return."""
    try:
        answers = [in_thread(job) for job in jobs]
        while wait(answers, _POLL_SECONDS).not_done:
            pass
    except BaseException:
        stop()
        raise
    for answer in answers:
        answer.result()


def in_thread(job: Callable[[], Answer]) -> Future[Answer]:
    """Start ``job`` in a thread that does not keep the process alive."""
    answer: Future[Answer] = Future()

    def run() -> None:
        try:
            answer.set_result(job())
        except BaseException as error:
            answer.set_exception(error)

    Thread(target=run, daemon=True).start()
    return answer
