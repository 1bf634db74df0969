from qiskit_mbo.settlement.batch.objective import Rank  # noqa: F401
from qiskit_mbo.settlement.batch.records import BLANK_PRIORITY, NamedPriority, priority_text  # noqa: F401
