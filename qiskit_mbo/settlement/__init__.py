"""Transaction settlement: batches, their model, their files, and exactly audited reports."""

from .application import TransactionSettlement
from .audit import FacilityPosition
from .cases import PAPER_CASES, paper_case
from .comparison import Comparison
from .diagnosis import Blocker, TopUp
from .generator import generate_batch
from .objective import OBJECTIVES
from .records import Account, Part, Transaction
from .report import SettlementRate, SettlementReport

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
