"""Checks of settings, and of the memory a simulation needs."""

from numbers import Integral

import psutil

from qiskit_mbo.exceptions import InputError

_ALWAYS_AFFORDABLE = 2**26


def whole_number(name: str, value: object, *, least: int) -> int:
    """Return `value` as an int, or raise an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def memory_budget() -> int:
    """The bytes one simulation may take: half of what is free."""
    return int(psutil.virtual_memory().available) // 2


def fits_in_memory(num_bytes: int) -> bool:
    """Whether a simulation may take `num_bytes`."""
    # Asking the system costs as much as a whole small simulation.
    return num_bytes <= _ALWAYS_AFFORDABLE or num_bytes <= memory_budget()


def require_memory(num_bytes: int, what: str, cure: str) -> None:
    """Refuse work that would exhaust the memory, before any is taken."""
    if not fits_in_memory(num_bytes):
        raise InputError(
            f"{what} needs about {_readable(num_bytes)} of memory, and "
            f"{_readable(memory_budget())} can be spared. {cure}"
        )


def _readable(num_bytes: int) -> str:
    if num_bytes >= 2**50:
        return f"2^{num_bytes.bit_length() - 1} bytes"
    return f"{num_bytes / 2**30:,.2f} GiB"
