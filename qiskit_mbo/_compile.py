"""Compiling the inner loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use, and keep the result on disk where that is possible.

    Arithmetic is strict IEEE, so a cost is the same to the last bit on every processor.
    """
    return _compiled(function, fastmath=False)


def fused_kernel(function: Function) -> Function:
    """Like :func:`kernel`, but ``a * b + c`` may be one instruction, which rounds only once."""
    return _compiled(function, fastmath={"contract"})


def inner_kernel(function: Function) -> Function:
    """Like :func:`fused_kernel`, for code that allocates nothing and so counts no references.

    Counting would cost more than the work, with many arrays to a call. Sums may be reordered.
    Only other kernels can call it, which spares compiling a way in from Python.
    """
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _compiled(function, fastmath={"contract", "reassoc"}, **bare)


def _compiled(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the package's folder nor the user's cache folder can be written.
        return cast(Function, numba.njit(**options)(function))
