"""Compiling the inner loops."""

import pkgutil
import subprocess
import sys
import time
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from threading import Thread
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_COMPILING_SECONDS = 90
_BARE = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "nogil": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use, and keep the result on disk where that is possible.

    Arithmetic is strict IEEE, so a cost is the same to the last bit on every processor.
    """
    return _compiled(function, fastmath=False)


def fused_kernel(function: Function) -> Function:
    """Like :func:`kernel`, but ``a * b + c`` may be one instruction, which rounds only once."""
    return _compiled(function, fastmath={"contract"})


def bare_kernel(function: Function) -> Function:
    """Like :func:`fused_kernel`, for code that allocates nothing and so counts no references.

    Counting would cost more than the work, with many arrays to a call. Sums may be reordered.
    """
    return _compiled(function, **_BARE)


def inner_kernel(function: Function) -> Function:
    """Code that is compiled into the bare kernels that call it."""
    register_jitable(**_BARE)(function)
    return function


def can_wait_for(kernel: Any, seconds_left: float) -> bool:
    """Whether there is time to use a large kernel. If not, another process compiles them all."""
    if kernel.signatures or seconds_left > _COMPILING_SECONDS:
        return True
    if kernel.stats.cache_path is None:
        return True
    folder = Path(kernel.stats.cache_path)
    if any(folder.glob(f"*{kernel.py_func.__qualname__}*.nbc")):
        return True
    marker = folder / f"{kernel.py_func.__qualname__}.compiling"
    if not marker.exists() or time.time() - marker.stat().st_mtime > 5 * _COMPILING_SECONDS:
        marker.touch()
        silent: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        command = [sys.executable, "-m", "qiskit_mbo", "compile"]
        Thread(target=subprocess.Popen(command, **silent).wait, daemon=True).start()
    warnings.warn(
        "The fast search is not compiled yet, and the time limit is too short to wait, so this run "
        "uses a slower one. Compiling goes on in the background for a minute or two, once.",
        RuntimeWarning,
        stacklevel=1,
    )
    return False


def _compiled(function: Function, **options: Any) -> Function:
    # Numba's cache sees changes to a kernel's own file alone, so its name takes in the others.
    function.__qualname__ += f"_{_digest(function.__module__):08x}"
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the package's folder nor the user's cache folder can be written.
        return cast(Function, numba.njit(**options)(function))


@cache
def _digest(name: str) -> int:
    """A checksum of a module, and of those here that it takes functions and classes from."""
    module = sys.modules[name]
    homes = {
        value.__module__
        for value in vars(module).values()
        if callable(value) and str(getattr(value, "__module__", "")).startswith("qiskit_mbo.")
    }
    others = sorted(homes - {name})
    source = pkgutil.get_data(name, Path(str(module.__file__)).name) or b""
    return zlib.crc32(source + repr([(other, _digest(other)) for other in others]).encode())
