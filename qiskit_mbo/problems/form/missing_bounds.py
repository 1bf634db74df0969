from qiskit_mbo.problems.form.bounds import (  # noqa: F401
    BoundingProgram,
    Bounds,
    by_all_rows,
    by_cost,
    by_ellipsoids,
    by_single_rows,
    likely_size,
    with_missing_bounds,
)
