from qiskit_mbo.settlement.model.search import BatchStart  # noqa: F401
