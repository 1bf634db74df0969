"""Where a report may be written."""

import os
from collections.abc import Iterable
from pathlib import Path

from qiskit_mbo._atomic import write_atomically
from qiskit_mbo._input_error import InputError
from qiskit_mbo._text import printable
from qiskit_mbo._types import FilePath


def obstacle(target: Path, inputs: Iterable[Path]) -> str | None:
    """What keeps a file from being written there, if anything does. Creates nothing."""
    try:
        target = target.resolve()
        nearest = next(folder for folder in target.parents if os.path.lexists(folder))
        if not nearest.is_dir():
            return f"{nearest} is not a folder"
        if not os.access(nearest, os.W_OK | os.X_OK):
            return f"no permission for {nearest}"
        if target.is_dir():
            return f"{target.name} is a folder"
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            return f"{target.name} is an input; choose another place"
    except OSError as error:
        return str(error.strerror)
    return None


def refusal(place: FilePath, problem: str | None) -> InputError:
    return InputError(printable(f"cannot write to {place}: {problem}"))


def write_file(path: FilePath, content: bytes, inputs: Iterable[Path]) -> None:
    if problem := obstacle(Path(path), inputs):
        raise refusal(path, problem)
    try:
        Path(path).resolve().parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    except OSError as error:
        raise refusal(path, error.strerror) from None
