"""Transaction settlement as a Qiskit optimization application."""

import datetime
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from qiskit_optimization.algorithms import OptimizationAlgorithm, OptimizationResult
from qiskit_optimization.applications import OptimizationApplication

from qiskit_mbo._text import counted
from qiskit_mbo._types import FilePath, Seed
from qiskit_mbo.algorithms import DecompositionOptimizer, HighsOptimizer
from qiskit_mbo.algorithms.exact.reference import Gap, known
from qiskit_mbo.algorithms.search.settings import check_run_controls
from qiskit_mbo.exceptions import InputError, UnsupportedModelError
from qiskit_mbo.problems import MixedBinaryProgram
from qiskit_mbo.problems.mixed_binary_program import to_program
from qiskit_mbo.settlement.batch.batch import Batch, Day, assemble
from qiskit_mbo.settlement.batch.columns import Columns, Record
from qiskit_mbo.settlement.batch.exact import Number
from qiskit_mbo.settlement.batch.objective import Objective, Rank
from qiskit_mbo.settlement.batch.records import Account, Transaction
from qiskit_mbo.settlement.files import reading, writing
from qiskit_mbo.settlement.files.answers import AnswerSource, verified
from qiskit_mbo.settlement.files.mapping import MappingSource, ReadingOptions
from qiskit_mbo.settlement.model.program import BatchProgram
from qiskit_mbo.settlement.model.rounding import interpret
from qiskit_mbo.settlement.model.search import PROGRAM_NAME, BatchSearch, Outcome
from qiskit_mbo.settlement.report.report import SettlementReport
from qiskit_mbo.settlement.stress import StressReport, StressTest
from qiskit_mbo.translators import to_docplex_mp

if TYPE_CHECKING:
    from docplex.mp.model import Model as DocplexModel
    from matplotlib.figure import Figure
    from pandas import DataFrame

_RANGE_OF_SOLVERS = 1e9
_RANGE_OF_FLOATS = 2.0**53


@dataclass(frozen=True)
class Comparison(Gap):
    """How far an answer is from the classical solver's.

    With priorities, the figures are those of the highest class in which the answers differ.

    Attributes:
        objective: The answer's objective.
        highs_objective: That of HiGHS's audited answer.
        gap: The share by which the answer falls short of that; negative when it is better.
        gap_to_bound: The most by which it can fall short of the optimum, as a share.
        bound: No answer can exceed it. ``None`` if HiGHS stopped before it had one.
        proven_optimal: Whether HiGHS proved that the batch has no better answer than its own.
        priority: The class compared, or ``None`` if there is only one.
        highs_report: The report of HiGHS's answer.
        date: With ``oldest_first``, the date of the class compared.
    """

    objective: Decimal
    highs_objective: Decimal
    priority: int | None
    highs_report: SettlementReport
    date: datetime.date | None = None

    def to_dict(self) -> dict[str, object]:
        """The figures in JSON's types."""
        return super().to_dict() | {"priority": self.priority, "date": self.date and str(self.date)}

    def __str__(self) -> str:
        return self._text("" if self.priority is None else f" in {Rank(self.priority, self.date)}")


class TransactionSettlement(OptimizationApplication):
    """Choose which transactions of a batch settle together.

    Maximizes ``Σ wᵢxᵢ`` subject to ``b + Σ xᵢvᵢ ≥ l`` for every account, where ``b`` is its opening
    balance, ``vᵢ`` what transaction ``i`` adds to it and ``l`` the lowest balance it may close at.

    Args:
        transactions: The batch.
        accounts: The opening balances. Every party needs at least one account.
        objective: ``"count"``, ``"value"``, ``"weight"`` or ``"blend"``.
        rates: What a unit of each currency is worth in a common unit. Values in several
            currencies need them. A security's rate values its free deliveries.
        blend: The share of value in the objective ``"blend"``, from 0 to 1; a half by default.
            A transaction then weighs ``(1 − blend) + blend × value / mean value``.
        currency: The currency of records that name none, if the batch leaves that open.
        date: The business date. A transaction whose own date is later is not due.
        oldest_first: Within a priority, let older transactions outrank newer ones.
        highest_priority: ``"largest"``, the default, or ``"smallest"``, which makes 1 outrank 2
            and a transaction with no priority the lowest.

    Raises:
        InputError: If the records or the settings do not fit together.

    >>> batch = TransactionSettlement(
    ...     [Transaction("T1", "A", "B", 5), Transaction("T2", "B", "A", 4)],
    ...     [Account("A", balance=1), Account("B")],
    ... )
    >>> batch.verify(["T1", "T2"]).status, batch.verify(["T1"]).violations
    ('SUCCESS', ('A cash closes at -4, 4 below 0',))
    """

    def __init__(
        self,
        transactions: Iterable[Transaction],
        accounts: Iterable[Account],
        objective: str = "count",
        *,
        rates: Mapping[str, Number] | None = None,
        blend: Number | None = None,
        currency: str | None = None,
        date: datetime.date | str | None = None,
        oldest_first: bool = False,
        highest_priority: str | None = None,
    ) -> None:
        items, held = _columns(transactions, Transaction), _columns(accounts, Account)
        day = Day.of(date, oldest_first, highest_priority)
        self._batch = assemble(items, held, day, currency=currency)
        self._objective = Objective(self._batch, objective, rates, blend)

    @classmethod
    def _of(cls, batch: Batch, objective: Objective) -> Self:
        settlement = cls.__new__(cls)
        settlement._batch, settlement._objective = batch, objective
        return settlement

    @classmethod
    def from_files(
        cls,
        transactions: FilePath | Sequence[FilePath],
        accounts: FilePath,
        objective: str = "count",
        *,
        rates: Mapping[str, Number] | None = None,
        blend: Number | None = None,
        currency: str | None = None,
        columns: Mapping[str, str] | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        ignore_columns: str | Iterable[str] | None = None,
        sheet: str | Iterable[str] | None = None,
        date_order: str | None = None,
        date: datetime.date | str | None = None,
        oldest_first: bool = False,
        highest_priority: str | None = None,
        mapping: MappingSource = None,
        update_carried: bool = False,
    ) -> Self:
        """Read a batch from CSV or xlsx files.

        Args:
            transactions: One file, or several that make one batch in the order given.
            accounts: The file of opening balances.
            objective: As for the class, and so are its other keywords.
            columns: The header that holds a field, where it is not a common name for it:
                ``{"payer": "Debit Party"}``.
            decimal: ``"."`` or ``","``, where the files leave the decimal mark in doubt.
            encoding: That of CSV files that are not in Unicode, such as ``"cp1252"``.
            ignore_columns: Headers of columns to pass over, whatever they look like.
            sheet: The sheet or sheets to read, where a workbook has several that fit.
            date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the files leave that in doubt.
            mapping: A TOML file, as ``qiskit-mbo map`` drafts it, or a dictionary of its content.
            update_carried: Let a new row update or cancel the carried one that has its id.

        Raises:
            InputError: With the file, row and column of each fault.
        """
        several = transactions if isinstance(transactions, Iterable) else [transactions]
        paths = [transactions] if isinstance(transactions, str) else list(several)
        day = Day.of(date, oldest_first, highest_priority)
        options = ReadingOptions(decimal, encoding, date_order, currency, day, update_carried)
        options = options.naming(columns, ignore_columns, sheet, mapping)
        batch = reading.read_files(paths, accounts, options)
        return cls._of(batch, Objective(batch, objective, rates, blend))

    @classmethod
    def from_dataframes(
        cls,
        transactions: "DataFrame | Sequence[DataFrame]",
        accounts: "DataFrame",
        objective: str = "count",
        *,
        rates: Mapping[str, Number] | None = None,
        blend: Number | None = None,
        currency: str | None = None,
        columns: Mapping[str, str] | None = None,
        decimal: str | None = None,
        ignore_columns: str | Iterable[str] | None = None,
        date_order: str | None = None,
        date: datetime.date | str | None = None,
        oldest_first: bool = False,
        highest_priority: str | None = None,
        mapping: MappingSource = None,
        update_carried: bool = False,
    ) -> Self:
        """Read a batch from pandas DataFrames, with the columns and options of :meth:`from_files`.

        ``transactions`` is one frame or a list of them. A named index counts as a column.
        """
        frames = list(transactions) if isinstance(transactions, list | tuple) else [transactions]
        day = Day.of(date, oldest_first, highest_priority)
        options = ReadingOptions(decimal, None, date_order, currency, day, update_carried)
        options = options.naming(columns, ignore_columns, None, mapping)
        batch = reading.read_frames(frames, accounts, options)
        return cls._of(batch, Objective(batch, objective, rates, blend))

    @cached_property
    def transactions(self) -> tuple[Transaction, ...]:
        """The batch in order, each with its currency named."""
        return tuple(self._batch.transactions)

    @cached_property
    def accounts(self) -> tuple[Account, ...]:
        """The listed accounts, then those that open at 0 because a transaction needs them."""
        return tuple(self._batch.accounts)

    @property
    def objective(self) -> str:
        """What is maximized."""
        return self._objective.name

    @property
    def warnings(self) -> tuple[str, ...]:
        """What looked doubtful in the input. Every report repeats these."""
        return self._batch.warnings

    def to_quadratic_program(self) -> MixedBinaryProgram:
        """The program: a variable per transaction, in order, then the ``l`` of the facilities.

        One that is left out is fixed at 0, and one that may settle in part is continuous. Each
        row is scaled by the least power of ten that makes it whole. Priority classes become
        weights, with a warning if these span more than solvers resolve.

        Raises:
            UnsupportedModelError: If floats cannot hold those weights. :meth:`solve` can.
        """
        weights, span = self._objective.ranked_weights
        if (count := len(self._objective.classes)) > 1 and span > _RANGE_OF_SOLVERS:
            ranking = f"ranking {count} priority classes in one objective"
            problem = f"{ranking} needs weights that span {span:.0e}"
            cure = "TransactionSettlement.solve() takes the classes one at a time"
            if span > _RANGE_OF_FLOATS:
                raise UnsupportedModelError(f"{problem}, more than floats can hold. {cure}.")
            warnings.warn(f"{problem}; a solver may overlook the lowest. {cure}.", stacklevel=2)
        return to_program(BatchProgram(self._batch, self._objective, weights).arrays, PROGRAM_NAME)

    def to_docplex(self) -> "DocplexModel":
        """The same program as a docplex model."""
        return to_docplex_mp(self.to_quadratic_program())

    def solve(self, optimizer: OptimizationAlgorithm | None = None) -> SettlementReport:
        """Search for the best answer, and report one that passes the audit.

        Should the optimizer's answer fail it, transactions are cut until it passes, and the report
        lists them under ``adjustments``.

        Args:
            optimizer: By default a ``DecompositionOptimizer``, which suits a batch of any size.
        """
        optimizer = DecompositionOptimizer() if optimizer is None else optimizer
        return self._report(BatchSearch(self._batch, self._objective, optimizer).run())

    def interpret(self, result: OptimizationResult | np.ndarray) -> SettlementReport:
        """Audit a solution of the program, or an array with a value for each transaction.

        Fractions are rounded to whole units, and mended if that alone breaks a limit. An answer
        that was infeasible to begin with is reported as it stands.
        """
        return self._report(interpret(self._batch, self._objective, result))

    def verify(
        self,
        answer: AnswerSource,
        *,
        decimal: str | None = None,
        encoding: str | None = None,
        columns: Mapping[str, str] | None = None,
        ignore_columns: str | Iterable[str] | None = None,
        sheet: str | Iterable[str] | None = None,
        mapping: MappingSource = None,
    ) -> SettlementReport:
        """Audit anyone's answer, exactly as it is given.

        Args:
            answer: The ids that settle; a mapping from id to the :class:`Part` that settles; or a
                file: a list of ids, a table with an id column, or a report in JSON.
            decimal: As for :meth:`from_files`, and so are the other keywords.
        """
        options = ReadingOptions(decimal, encoding).naming(columns, ignore_columns, sheet, mapping)
        return verified(answer, self._batch, self._objective, options)

    def compare(self, report: SettlementReport, *, time_limit: float | None = None) -> Comparison:
        """Solve the batch with HiGHS, for up to ``time_limit`` seconds, and measure the gap."""
        ours, highs = self._own(report)._by_class, HighsOptimizer(time_limit=time_limit)
        outcome = BatchSearch(self._batch, self._objective, highs).run(by_class=True)
        other = self._report(outcome)
        theirs = other._by_class
        if not ours:
            return Comparison(report.objective, other.objective, 0.0, True, None, other)
        rank = next((rank for rank in ours if ours[rank] != theirs[rank]), list(ours)[-1])
        bound = known(getattr(outcome.result_of_class.get(rank), "bound", math.inf))
        bound = None if bound is None else max(bound, float(theirs[rank]))
        is_proven = outcome.proven and not (report.feasible and ours[rank] > theirs[rank])
        priority = rank.priority if len(ours) > 1 else None
        return Comparison(ours[rank], theirs[rank], bound, is_proven, priority, other, rank.date)

    def stress(
        self,
        levels: Iterable[Number] | None = None,
        parties: int | str | Iterable[str] = 10,
        *,
        time_limit: float | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> StressReport:
        """Find what settles with less liquidity, or without a party, by classical annealing.

        Args:
            levels: Factors on opening cash and credit, beside 1. The default is 0, 0.2, ... 2.
            parties: How many of the largest parties fail in turn, or their names.
            time_limit: In seconds, for all scenarios together.
        """
        check_run_controls(time_limit, seed)
        test = StressTest(self._batch, self._objective, levels, parties, seed)
        return test.run(time_limit, progress)

    def check_output(self, folder: FilePath) -> None:
        """Raise ``InputError`` now if :meth:`write_output` would refuse the folder later."""
        writing.check_folder(Path(folder), writing.OUTPUT_FILES, self._batch.inputs)

    def write_output(self, report: SettlementReport, folder: FilePath) -> dict[str, Path]:
        """Write ``settled.csv``, ``unsettled.csv`` and ``closing_accounts.csv``.

        The last two are the input of the next batch. An input file is never replaced.

        Returns:
            The paths, under ``"settled"``, ``"unsettled"`` and ``"closing_accounts"``.
        """
        if violations := self._own(report).violations:
            raise InputError(f"an answer that fails the audit is not written: {violations[0]}")
        files = writing.output_files(self._batch, report)
        return writing.write_folder(Path(folder), files, self._batch.inputs)

    def to_files(self, folder: FilePath, *, overwrite: bool = False) -> dict[str, Path]:
        """Write the batch as ``transactions.csv`` and ``accounts.csv``.

        Returns:
            The paths, under ``"transactions"`` and ``"accounts"``.
        """
        files = writing.batch_files(self._batch)
        return writing.write_folder(Path(folder), files, self._batch.inputs, overwrite=overwrite)

    def draw(
        self, result: SettlementReport | OptimizationResult | np.ndarray | None = None
    ) -> "Figure":
        """Draw the batch and, given an answer, what settles."""
        from qiskit_mbo.settlement.pictures import Picture

        report = result if isinstance(result, SettlementReport | None) else self.interpret(result)
        return Picture(self._batch, report and self._own(report)).draw()

    def __repr__(self) -> str:
        items, accounts = len(self._batch.transactions), len(self._batch.accounts)
        sizes = f"{counted(items, 'transaction')}, {counted(accounts, 'account')}"
        return f"<TransactionSettlement: {sizes}, by {self.objective}>"

    def _report(self, outcome: Outcome) -> SettlementReport:
        return SettlementReport(self._batch, self._objective, outcome)

    def _own(self, report: SettlementReport) -> SettlementReport:
        if report._objective is not self._objective:
            raise InputError("the report belongs to another TransactionSettlement")
        return report


def _columns(records: Iterable[Record], kind: type[Record]) -> Columns[Record]:
    listed = list(records) if isinstance(records, Iterable) else [records]
    for record in listed:
        if not isinstance(record, kind):
            problem = f"expected {kind.__name__} objects, not {type(record).__name__}"
            raise InputError(f"{problem}; from_files and from_dataframes read tables")
    return Columns.of(kind, listed)
