from qiskit_mbo.settlement.findings import Findings, Remarks  # noqa: F401
