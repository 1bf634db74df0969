from qiskit_mbo.problems.subproblem.refinement import sharpened, warn_of_precision  # noqa: F401
