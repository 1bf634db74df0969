"""Transaction settlement: batches, their model, their files, and exactly audited reports."""

from qiskit_mbo.settlement.application import TransactionSettlement
from qiskit_mbo.settlement.audit.check import FacilityPosition
from qiskit_mbo.settlement.batch.objective import OBJECTIVES
from qiskit_mbo.settlement.batch.records import Account, Part, Transaction
from qiskit_mbo.settlement.cases import PAPER_CASES, paper_case
from qiskit_mbo.settlement.findings.diagnosis import Blocker, TopUp
from qiskit_mbo.settlement.findings.findings import SettlementRate
from qiskit_mbo.settlement.generator import generate_batch
from qiskit_mbo.settlement.report.comparison import Comparison
from qiskit_mbo.settlement.report.report import SettlementReport

__all__ = [
    "OBJECTIVES",
    "PAPER_CASES",
    "Account",
    "Blocker",
    "Comparison",
    "FacilityPosition",
    "Part",
    "SettlementRate",
    "SettlementReport",
    "TopUp",
    "Transaction",
    "TransactionSettlement",
    "generate_batch",
    "paper_case",
]
