"""Writing a file so that a reader sees the old content or the new, never a part."""

import os
import secrets
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from qiskit_mbo._input_error import InputError

if TYPE_CHECKING:  # NumPy comes with it, which --help must not wait for.
    from qiskit_mbo._types import FilePath


def require_writable(path: "FilePath", what: str) -> None:
    """Refuse a path that no file can be written to, before any work is done for it."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        cause = "its folder does not exist"
    elif target.is_dir():
        cause = "it is a folder"
    elif not (target.exists() or os.access(target.parent, os.W_OK)):
        cause = "its folder is read-only"
    else:
        return
    raise InputError(f"{path}: cannot write the {what}: {cause}.")


def write_atomically(path: "FilePath", content: bytes) -> None:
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
