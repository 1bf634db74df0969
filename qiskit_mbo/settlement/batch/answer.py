from qiskit_mbo.settlement.batch.batch import Answer  # noqa: F401
