"""Versioned JSON files with a checksum, for checkpoints and results."""

import base64
import dataclasses
import hashlib
import json
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from types import UnionType
from typing import Any, TypeAlias, TypeVar, Union, get_args, get_origin

import numpy as np

from qiskit_mbo._types import FilePath
from qiskit_mbo._writing import write_atomically
from qiskit_mbo.exceptions import InputError

Stored = TypeVar("Stored")
#: What JSON can hold.
Json: TypeAlias = Any

# Each version only adds fields, with defaults that older files take.
VERSION = 3
MAX_FILE_BYTES = 2**30


def write_document(path: FilePath, kind: str, content: object) -> None:
    """Write ``content``, as made by :func:`to_json`, in one step."""
    body = _canonical(content)
    head = {"format": f"qiskit-mbo {kind}", "version": VERSION, "sha256": _digest(body)}
    try:
        write_atomically(path, f'{json.dumps(head)[:-1]}, "content": {body}}}\n'.encode())
    except OSError as error:
        raise InputError(f"{path}: cannot write the {kind}: {error.strerror}.") from error


def read_document(path: FilePath, kind: str, parse: Callable[[Json], Stored]) -> Stored:
    """What ``parse`` makes of the content of a file, which is only ever read."""
    damaged = f"{path}: this {kind} is damaged, or is not a {kind}. The file was left as it is."
    try:
        if Path(path).stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path}: a {kind} may be at most {MAX_FILE_BYTES >> 20} MiB.")
        document = json.loads(Path(path).read_bytes())
        if document["format"] != f"qiskit-mbo {kind}":
            raise InputError(f"{path}: this is a {document['format']!r} file, not a {kind}.")
        if document["version"] not in range(1, VERSION + 1):
            raise InputError(
                f"{path}: this {kind} has format version {document['version']!r}, and this "
                f"release reads up to {VERSION}. Upgrade qiskit-mbo."
            )
        if document["sha256"] != _digest(_canonical(document["content"])):
            raise InputError(damaged)
        return parse(document["content"])
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind}: {error.strerror}.") from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(damaged) from error


def to_json(value: Any) -> Json:
    """Plain JSON data for dataclasses, arrays and numbers. Infinities become text."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype == np.uint8:
        packed = base64.b64encode(np.packbits(value).tobytes()).decode()
        return {"shape": list(value.shape), "bits": packed}
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.generic):
        return to_json(value.item())
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {part.name: to_json(getattr(value, part.name)) for part in dataclasses.fields(value)}
    return [to_json(item) for item in value]


def from_json(kind: Any, data: Json) -> Any:
    """The value of type ``kind`` that :func:`to_json` wrote as ``data``."""
    origin, arguments = get_origin(kind), get_args(kind)
    if isinstance(kind, type) and issubclass(kind, int | float | str):
        return kind(data)
    if origin in (Union, UnionType):
        return None if data is None else from_json(arguments[0], data)
    if origin is list:
        return [from_json(arguments[0], item) for item in data]
    if origin is tuple:
        arguments = arguments[:1] * len(data) if ... in arguments else arguments
        return tuple(from_json(*pair) for pair in zip(arguments, data, strict=True))
    if origin is dict:
        return {key: from_json(arguments[1], item) for key, item in data.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = {part.name: part.type for part in dataclasses.fields(kind)}
        return kind(**{name: from_json(hints[name], value) for name, value in data.items()})
    if isinstance(data, dict):
        bits = np.unpackbits(np.frombuffer(base64.b64decode(data["bits"]), dtype=np.uint8))
        return bits[: math.prod(data["shape"])].reshape(data["shape"])
    return np.array(data, dtype=float)


def _canonical(content: object) -> str:
    return json.dumps(content, separators=(",", ":"), allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def try_write(path: FilePath, kind: str, content: object, has_warned: bool = False) -> bool:
    """Write a file that a run can do without. A full disk must not cost the answer."""
    try:
        write_document(path, kind, content)
    except InputError as error:
        rest = "The run goes on, but if it is killed, what it did and spent from now is not kept."
        if not has_warned:
            warnings.warn(f"{error} {rest}", RuntimeWarning, stacklevel=2)
        return False
    return True
