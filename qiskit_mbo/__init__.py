"""Mixed binary optimization for Qiskit, with one qubit per binary variable."""

import lazy_loader

__version__ = "0.3.0"

# Qiskit takes a second to import, which `qiskit-mbo --help` must not pay. The stub has the names.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
