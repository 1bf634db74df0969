from qiskit_mbo.sampling.jobs import Draw, Shots  # noqa: F401
from qiskit_mbo.sampling.simulators.ansatz_sampler import is_plain_builtin  # noqa: F401
