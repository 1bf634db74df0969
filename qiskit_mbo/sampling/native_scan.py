"""Finding the CZ gates of a huge circuit through Qiskit's C interface.

A circuit can be edited at any time, so every call of the sampler has to read it afresh. Python
needs most of a second for the 1.5 million gates of an all-pairs circuit on 1,000 qubits. A compiled
loop over the C interface is many times quicker. That interface may change between releases, so it
is used only when Qiskit declares it exactly as it is expected here.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from qiskit import QuantumCircuit

from .._compile import kernel
from .._upstream import native_data

_NAME, _QUBITS, _NAME_LENGTH = 0, 1, 4
_WORDS = {"name": _NAME, "qubits": _QUBITS, "name_len": _NAME_LENGTH}
_View = ctypes.CFUNCTYPE(None, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_size_t)


def scan_cz(circuit: QuantumCircuit) -> np.ndarray | None:
    """For each instruction, its two qubits if it is a CZ and otherwise `(-1, -1)`.

    Returns `None` if this release of Qiskit does not have the interface.
    """
    capi = _interface()
    if capi is None:
        return None
    pairs = np.empty((len(circuit.data), 2), dtype=np.int32)
    data = native_data(circuit)
    address: Any = ctypes.cast(capi.qk_circuit_borrow_from_python(data), ctypes.c_void_p).value
    view = np.zeros(ctypes.sizeof(capi.QkCircuitInstructionView) // 8 + 1, dtype=np.uint64)
    _scan(ctypes.cast(capi.qk_circuit_view_instruction, _View), address, view, pairs)
    return pairs


def _interface() -> Any:
    try:
        from qiskit import capi

        view = capi.QkCircuitInstructionView
        fields = {field[0]: field[1] for field in view._fields_}
        circuit = ctypes.POINTER(capi.QkCircuit)
        as_expected = (
            all(
                (getattr(view, name).offset, getattr(view, name).size) == (8 * word, 8)
                for name, word in _WORDS.items()
            )
            and fields["name"] is ctypes.POINTER(ctypes.c_char)
            and fields["qubits"] is ctypes.POINTER(ctypes.c_uint32)
            and capi.qk_circuit_borrow_from_python.restype is circuit
            and list(capi.qk_circuit_view_instruction.argtypes)
            == [circuit, ctypes.c_size_t, ctypes.POINTER(view)]
        )
    except (ImportError, AttributeError):
        return None
    return capi if as_expected else None


def _pointer_from_address(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(numba.types.voidptr))

    return numba.types.voidptr(address), generate


_pointer: Any = intrinsic(_pointer_from_address)


@kernel
def _scan(view_instruction: Any, circuit: int, view: np.ndarray, pairs: np.ndarray) -> None:
    for index in range(len(pairs)):
        view_instruction(circuit, index, view.ctypes.data)
        pairs[index, 0] = pairs[index, 1] = -1
        if view[_NAME_LENGTH] == 2:
            name = numba.carray(_pointer(view[_NAME]), 2, np.uint8)
            if name[0] == ord("c") and name[1] == ord("z"):
                qubits = numba.carray(_pointer(view[_QUBITS]), 2, np.uint32)
                pairs[index, 0], pairs[index, 1] = qubits[0], qubits[1]
