from qiskit_mbo.settlement.batch.records import Division, share_of  # noqa: F401
