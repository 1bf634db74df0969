"""Models in and out: docplex, LP and MPS files, and qiskit-addon-opt-mapper."""

from qiskit_mbo.translators.docplex_mp import from_docplex_mp, to_docplex_mp, to_docplex_solution
from qiskit_mbo.translators.files.model_file import read_model
from qiskit_mbo.translators.opt_mapper import from_opt_mapper

__all__ = [
    "from_docplex_mp",
    "from_opt_mapper",
    "read_model",
    "to_docplex_mp",
    "to_docplex_solution",
]
