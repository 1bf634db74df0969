from qiskit_mbo.problems.mixed_binary_program import (  # noqa: F401
    Ising,
    fill_program,
    fix_continuous,
    to_arrays,
    unused_name,
)
