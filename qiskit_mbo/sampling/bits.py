"""Moved."""

from qiskit_mbo.sampling.jobs import as_data as as_data
from qiskit_mbo.sampling.jobs import empty_registers as empty_registers
from qiskit_mbo.sampling.jobs import pack_clbits as pack_clbits
from qiskit_mbo.sampling.jobs import unpack as unpack
