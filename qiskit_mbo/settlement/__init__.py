"""Transaction settlement: batches, their model, their files, and exactly audited reports."""

from importlib import import_module
from typing import TYPE_CHECKING

# ruff: noqa: F401
if TYPE_CHECKING:
    from qiskit_mbo.settlement.application import Comparison, TransactionSettlement
    from qiskit_mbo.settlement.audit import FacilityPosition
    from qiskit_mbo.settlement.batch.objective import OBJECTIVES
    from qiskit_mbo.settlement.batch.records import Account, Part, Transaction
    from qiskit_mbo.settlement.findings import Blocker, SettlementRate, TopUp
    from qiskit_mbo.settlement.generator import PAPER_CASES, generate_batch, paper_case
    from qiskit_mbo.settlement.report.report import SettlementReport
    from qiskit_mbo.settlement.stress import LiquidityLevel, PartyFailure, StressReport

_HOMES = {
    "application": ["Comparison", "TransactionSettlement"],
    "audit": ["FacilityPosition"],
    "batch.objective": ["OBJECTIVES"],
    "batch.records": ["Account", "Part", "Transaction"],
    "findings": ["Blocker", "SettlementRate", "TopUp"],
    "generator": ["PAPER_CASES", "generate_batch", "paper_case"],
    "report.report": ["SettlementReport"],
    "stress": ["LiquidityLevel", "PartyFailure", "StressReport"],
}
__all__ = [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> object:
    # Solving needs Qiskit, whose import an audit must not wait for.
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
