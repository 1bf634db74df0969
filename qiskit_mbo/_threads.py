"""Running compiled code so that a deadline and Ctrl-C still reach it."""

from collections.abc import Callable, Sequence
from threading import Thread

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
