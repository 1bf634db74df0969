from qiskit_mbo.problems.form.bounds import (  # noqa: F401
    activity_bounds,
    drop_idle_limits,
    has_impossible_row,
    implied_bounds,
    propagated,
    term_bounds,
    tighten_big_m,
)
