from qiskit_mbo.problems.form.curvature import find_cones, sum_of_squares  # noqa: F401
