from qiskit_mbo.algorithms.trainers.choice import with_solver_settings  # noqa: F401
from qiskit_mbo.algorithms.trainers.variational import SolverTrainer  # noqa: F401
