from qiskit_mbo.problems.form.bounds import activity_bounds, drop_idle_limits, has_impossible_row, implied_bounds, propagated, term_bounds, tighten_big_m  # noqa: F401
