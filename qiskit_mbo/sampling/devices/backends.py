"""Finding a backend by name, and saying what kind it is."""

import re
from difflib import get_close_matches

from qiskit.providers import BackendV2

from qiskit_mbo.exceptions import InputError

_AER_NAMES = ("aer", "aersimulator")


def resolve_backend(backend: BackendV2 | str) -> BackendV2:
    """Turn a name into a backend. A backend is returned as it is.

    Args:
        backend: A backend, `"aer"`, the name of one of Runtime's fake backends in any usual
            spelling, or the name of a device. Only the last contacts IBM, with the account that
            `QiskitRuntimeService.save_account` stored.

    Raises:
        InputError: If there is no such backend, or no account to look for it with.

    Example:
        >>> resolve_backend("FakeValenciaV2").name
        'fake_valencia'
    """
    if isinstance(backend, BackendV2):
        return backend
    if not isinstance(backend, str) or not backend.strip():
        raise InputError(f"backend must be a BackendV2 or the name of one, not {backend!r}.")
    if _plain(backend) in _AER_NAMES:
        from qiskit_aer import AerSimulator

        return AerSimulator()
    if _plain(backend).startswith("fake"):
        return _fake(backend)
    return _device(backend.strip())


def is_remote(backend: BackendV2) -> bool:
    """Whether `backend` is one of IBM's devices."""
    from qiskit_ibm_runtime import IBMBackend

    return isinstance(backend, IBMBackend)


def is_simulated(backend: BackendV2) -> bool:
    """Whether `backend` is known to be a simulator on this computer."""
    from qiskit.providers.basic_provider import BasicSimulator
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    return isinstance(backend, AerSimulator | BasicSimulator | FakeBackendV2 | GenericBackendV2)


def is_ideal(backend: BackendV2) -> bool:
    """Whether `backend` is a simulator without noise."""
    if not is_simulated(backend):
        return False
    noise = getattr(backend.options, "noise_model", None)
    if noise is not None and not noise.is_ideal():
        return False
    target = backend.target
    rates = (properties for name in target.operation_names for properties in target[name].values())
    return not any(getattr(properties, "error", None) for properties in rates)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower()).removesuffix("v2")


def _fake(name: str) -> BackendV2:
    from qiskit_ibm_runtime import fake_provider

    # Going by class spares loading the calibration data of every other device.
    classes = {
        _plain(spelling): found
        for class_name, found in vars(fake_provider).items()
        if isinstance(found, type) and hasattr(found, "backend_name")
        for spelling in (class_name, found.backend_name)
    }
    if _plain(name) in classes:
        return classes[_plain(name)]()
    close = get_close_matches(_plain(name), classes, n=1, cutoff=0.75)
    advice = (
        f"Did you mean {classes[close[0]].backend_name!r}?"
        if close
        else "The names are those in qiskit_ibm_runtime.fake_provider, such as 'fake_valencia'."
    )
    raise InputError(f"There is no fake backend named {name!r}. {advice}")


def _device(name: str) -> BackendV2:
    import qiskit_ibm_runtime
    from qiskit.providers.exceptions import QiskitBackendNotFoundError
    from qiskit_ibm_runtime.accounts import AccountNotFoundError
    from qiskit_ibm_runtime.exceptions import IBMError

    try:
        return qiskit_ibm_runtime.QiskitRuntimeService().backend(name)
    except AccountNotFoundError:
        raise InputError(
            f"The backend {name!r} is taken for an IBM device, but no account is saved. Save one "
            "with QiskitRuntimeService.save_account(), or use 'aer' or a fake backend such as "
            "'fake_valencia'."
        ) from None
    except QiskitBackendNotFoundError:
        raise InputError(f"The saved IBM Quantum account has no device named {name!r}.") from None
    except (IBMError, OSError, ValueError) as error:
        # The text of a failed login can quote the account's details, so it is left out.
        raise InputError(
            f"The device {name!r} cannot be reached with the saved IBM Quantum account "
            f"({type(error).__name__}). Check the network, and that QiskitRuntimeService() works."
        ) from None
