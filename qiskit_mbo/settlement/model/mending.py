from qiskit_mbo.settlement.model.rounding import interpret  # noqa: F401
