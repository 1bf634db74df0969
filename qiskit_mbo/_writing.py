"""Where a file may be written, and writing it so that no reader sees a part."""

import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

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


def require_writable(path: FilePath, what: str) -> None:
    """Refuse a path that no file can be written to, before any work is done for it."""
    target = Path(path).resolve()
    cause = obstacle(target, ()) if target.parent.is_dir() else "its folder does not exist"
    if cause and not target.is_file():
        raise InputError(f"{path}: cannot write the {what}: {cause}.")


def write_atomically(path: FilePath, content: bytes) -> None:
    """Replace the file at ``path`` in one step, keeping its permissions."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
