"""Transaction settlement: batches, their model, their files, and exactly audited reports."""

import lazy_loader

# Solving needs Qiskit, whose import an audit must not wait for. The stub has the names.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
