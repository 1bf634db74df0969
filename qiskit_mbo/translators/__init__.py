"""Models in and out: docplex, LP and MPS files, and qiskit-addon-opt-mapper."""

from .docplex_in import from_docplex_mp
from .docplex_out import to_docplex_mp, to_docplex_solution
from .model_file import read_model
from .opt_mapper import from_opt_mapper

__all__ = [
    "from_docplex_mp",
    "from_opt_mapper",
    "read_model",
    "to_docplex_mp",
    "to_docplex_solution",
]
