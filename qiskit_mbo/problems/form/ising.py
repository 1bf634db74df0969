from qiskit_mbo.problems.extraction import Ising, fix_continuous  # noqa: F401
from qiskit_mbo.problems.form.arrays import ProgramArrays

add_to_objective = ProgramArrays.with_costs_added
