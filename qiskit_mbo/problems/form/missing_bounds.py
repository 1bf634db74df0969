from qiskit_mbo.problems.form.bounds import BoundingProgram, Bounds, by_all_rows, by_cost, by_ellipsoids, by_single_rows, likely_size, with_missing_bounds  # noqa: F401
