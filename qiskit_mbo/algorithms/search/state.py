"""The state of a run, with the best point so far, and the checkpoint that keeps it in a file.

A checkpoint stores the state's fields by name: a change to them is a new checkpoint version.
"""

import copy
import hashlib
import re
import time
from bisect import bisect_right
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from qiskit_mbo._types import Bits, FilePath, Floats
from qiskit_mbo._writing import require_writable
from qiskit_mbo.algorithms.results import storage
from qiskit_mbo.algorithms.results.records import POOL_SIZE, Contribution, HistoryEntry
from qiskit_mbo.algorithms.results.storage import Json, Stored, from_json, read_document, to_json
from qiskit_mbo.converters.reduction import REVISION
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.job_log import JobLog, usual_seconds

_TIES_SEEN = 4

_KIND = "checkpoint"
_CURE = "The file was left as it is; use another path to start afresh."
_LEAST_INTERVAL = 0.5
# Saving takes at most about a twentieth of a simulated run.
_WORK_PER_SAVE = 20
# The fields of the job log that are stored: what was spent, and what is known of the sampler.
_SPENT = ("shots", "jobs", "job_ids", "qpu_seconds", "unbilled")
_SAMPLER = ("origins", "is_hardware", "pace", "readout")


def is_better(violation: float, cost: float, than_violation: float, than_cost: float) -> bool:
    """Less violation comes first, then less cost. Rounding noise is no improvement."""
    if abs(violation - than_violation) > 1e-12 * min(violation, than_violation):
        return violation < than_violation
    return cost < than_cost - 1e-15 * abs(cost)


def best_column(violation: Floats, cost: Floats) -> int:
    """The cheapest of the least violating samples."""
    return int(np.where(violation == violation.min(), cost, np.inf).argmin())


@dataclass
class Incumbent:
    """The cheapest feasible point offered, or failing that the least violating."""

    bits: Bits | None = None
    violation: float = np.inf
    cost: float = np.inf
    found_by: str = ""
    contributions: dict[str, Contribution] = field(default_factory=dict)
    # The bits with a heuristic's y, which a local solver might not find again from the bits.
    point: Floats | None = None

    @property
    def is_feasible(self) -> bool:
        return self.violation == 0

    @property
    def standing(self) -> tuple[float, float]:
        return self.violation, self.cost

    def offer(
        self, bits: Bits, violation: float, cost: float, source: str, point: Floats | None = None
    ) -> bool:
        """Keep the point if it is better, and credit ``source`` with the gain."""
        if not is_better(violation, cost, self.violation, self.cost):
            return False
        is_same = self.bits is not None and np.array_equal(bits, self.bits)
        if self.violation == violation and is_same and cost > self.cost - 1e-9 * abs(cost):
            return False
        # A better y for the same bits is still owed to whoever found the bits.
        source = self.found_by if is_same and self.is_feasible else source
        if violation == 0:
            gain = Contribution(1, self.cost - cost if self.is_feasible else 0.0)
            self.contributions[source] = self.contributions.get(source, Contribution()) + gain
        self.bits, self.violation, self.cost, self.found_by = bits.copy(), violation, cost, source
        self.point = point
        return True


@dataclass(frozen=True)
class Elite:
    """A good point, in the variables that the heuristics search."""

    point: Floats
    violation: float
    cost: float

    @property
    def standing(self) -> tuple[float, float]:
        return self.violation, self.cost

    def beats(self, other: "Elite") -> bool:
        """Whether it is better by more than a solver's last digits."""
        cost = self.cost + 1e-7 * abs(self.cost)
        return is_better(1.001 * self.violation, cost, other.violation, other.cost)


@dataclass
class Record:
    """How one heuristic has done. Work and reward fade as the run goes on."""

    work: float = 0.0
    reward: float = 0.0
    calls: int = 0
    share: float = 0.3  # Of the integers, which its next neighborhood leaves free.


@dataclass
class Memory:
    """What the heuristics have learned."""

    elites: list[Elite] = field(default_factory=list)  # The best first.
    records: dict[str, Record] = field(default_factory=dict)
    work: float = 0.0  # The nominal seconds that they have spent in all.
    credit: float = 0.0  # The work that they may still do before the next circuit.


class Step(IntEnum):
    """Where a run stands, by the paper's numbers. Step 2 runs no circuit, so none rests in it."""

    FREE_Y = 1
    FIXED_Y = 3
    FINAL_SAMPLING = 4
    DONE = 5


@dataclass
class Chain:
    """One start of the built-in trainer."""

    angles: Floats
    weights: Floats
    best: Incumbent = field(default_factory=Incumbent)
    stalled: int = 0
    age: int = 0
    is_warm: bool = False


@dataclass
class Sampled:
    """The latest circuit and what was measured from it."""

    angles: Floats
    values: Floats
    bits: Bits
    weights: Floats | None


@dataclass
class StepState:
    """What is known only within one step."""

    evaluations: int = 0
    chains: list[Chain] = field(default_factory=list)
    leader: Chain | None = None
    starts: int = 0
    fruitless_starts: int = 0
    # The digest and value of each point that a general optimizer asked for. Its own state is out
    # of reach, so it resumes by being run again on these answers.
    tape: list[tuple[int, float]] = field(default_factory=list)
    seed: int | None = None


@dataclass
class Pool:
    """The cheapest distinct feasible strings that a run has met, the best first."""

    strings: list[Bits] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)

    def offer(self, bits: Bits, cost: Floats, violation: Floats) -> None:
        worst = self.costs[-1] if len(self.costs) == POOL_SIZE else np.inf
        if not len(wanted := ((violation == 0) & (cost < worst)).nonzero()[0]):
            return
        # Most of these are repeats. Each cost that is new gets a look, and a few of the ties.
        known, offered = np.array([*self.costs, np.inf]), cost[wanted]
        if len(fresh := wanted[known[known.searchsorted(offered)] != offered]):
            fresh = fresh[np.unique(cost[fresh], return_index=True)[1][:POOL_SIZE]]
        for column in (*fresh, *wanted[:_TIES_SEEN]):
            if (key := hash(bits[:, column].tobytes())) not in self._known:
                self._known.add(key)
                place = bisect_right(self.costs, cost[column])
                self.strings.insert(place, bits[:, column].copy())
                self.costs.insert(place, float(cost[column]))
        del self.strings[POOL_SIZE:], self.costs[POOL_SIZE:]

    @cached_property
    def _known(self) -> set[int]:
        return {hash(string.tobytes()) for string in self.strings}


@dataclass
class State:
    """A run."""

    angles: Floats
    y: Floats
    slacks: Floats
    weights: Floats = field(default_factory=lambda: np.zeros(0))
    cycle: int = 1
    step: Step = Step.FREE_Y
    within: StepState = field(default_factory=StepState)
    best: Incumbent = field(default_factory=Incumbent)
    last: Sampled | None = None
    history: list[HistoryEntry] = field(default_factory=list)
    stop_reason: str = "converged"
    pool: Pool = field(default_factory=Pool)
    memory: Memory = field(default_factory=Memory)


class OtherProblemError(InputError):
    """Takes the path of the checkpoint."""

    def __str__(self) -> str:
        return f"{self.args[0]}: this checkpoint belongs to another problem. {_CURE}"


class Checkpoint:
    """Keeps a run in a file, at the points from which it can resume. It is idle until opened."""

    def __init__(self, path: FilePath | None = None) -> None:
        self._path, self._is_stored = path or "", path is not None and Path(path).exists()
        self.settings: Json = {}  # What the stored run was made with. Defaults may have changed.
        if self._is_stored:
            self.settings = read_document(self._path, _KIND, lambda it: it.get("settings", {}))
        # The revision of the reduction to bits that the run uses.
        self.folds = int(self.settings.get("folds") or 0) if self.settings else REVISION
        self.aside = Incumbent()  # The best point that was paid for after the state was frozen.
        self._identity: Json = {}
        self._saved: dict[str, object] = {}
        self._committed: tuple[object, object] | None = None
        self._due, self._is_paid, self._is_frozen, self._is_behind = 0.0, False, False, False

    def open(
        self,
        kind: type[Stored],
        arrays: ProgramArrays,
        settings: dict[str, object],
        rng: np.random.Generator,
        job_log: JobLog,
    ) -> Stored | None:
        """Tie the file to a run, and restore its state, random stream and job log, if any.

        ``settings`` holds what must be the same for the run to go on. Where jobs are paid for,
        every commit is saved, and so is every job before it is submitted. Work that is lost then
        still counts against the caps.
        """
        require_writable(self._path, _KIND)
        self._rng, self._job_log, self._is_paid = rng, job_log, job_log.is_timed
        settings = to_json(settings | {"folds": self.folds})
        self._identity = {"problem": fingerprint(arrays), "settings": settings}
        if self._is_paid:
            job_log.keep = self._write

        def parse(content: Json) -> Stored | None:
            if content["problem"] is None:
                self._restore_job_log(content["spent"])
                return None
            self._require_same_run(content)
            self._restore_job_log(content["spent"])
            rng.bit_generator.state, self._saved = content["random"], content
            self.aside = from_json(Incumbent, content.get("aside") or {})
            return from_json(kind, content["state"])

        return read_document(self._path, _KIND, parse) if self._is_stored else None

    def commit(self, state: object, best: Incumbent | None = None) -> None:
        """Note that the run could resume from ``state``, and save if it is time."""
        if not self._identity:
            return
        if not self._is_frozen:
            self._committed = state, self._rng.bit_generator.state
            self._job_log.receipts.clear()  # The state holds what their jobs gave.
        elif best and self._is_paid and is_better(*best.standing, *self.aside.standing):
            self.aside = copy.deepcopy(best)
        if self._is_paid or time.monotonic() >= self._due:
            self.save()

    def invalidate(self) -> None:
        """Note that the state is changing, until the next commit."""
        self._committed = None

    def freeze(self) -> None:
        """Save, and from now on store only what is spent."""
        self.save()
        self._committed, self._is_frozen = None, True

    def save(self) -> None:
        """Store the state if it is committed, and else only what was spent."""
        began = time.monotonic()
        if self._committed:
            state, random = self._committed
            self._saved = {**self._identity, "state": to_json(state), "random": random}
        if self._committed or self._is_paid or self._is_frozen:
            self._write()
            now = time.monotonic()
            self._due = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - began))

    def _write(self) -> None:
        """Store the state as it was last saved, with all that has been spent up to now."""
        if not self._saved:
            return
        job_log = self._job_log
        spent = {name: vars(job_log)[name] for name in _SPENT + _SAMPLER}
        spent["receipts"] = job_log.prepaid + job_log.receipts
        news = to_json({"spent": spent, "aside": self.aside})
        if self._is_behind or any(self._saved.get(name) != news[name] for name in news):
            self._saved |= news
            self._is_behind = not storage.try_write(self._path, _KIND, self._saved, self._is_behind)

    def _restore_job_log(self, spent: Json) -> None:
        job_log = self._job_log
        # Version 1 stored only the shots, jobs and ids. Version 2 had no origins or pending bills.
        defaults = {
            "qpu_seconds": self._is_paid * usual_seconds(spent["jobs"], spent["shots"]),
            "origins": [job_log.sampler] * bool(spent["jobs"]),
            "unbilled": spent.get("receipts", []),
        }
        stored = from_json(JobLog, defaults | spent | {"is_hardware": job_log.is_hardware})
        vars(job_log).update({name: vars(stored)[name] for name in _SPENT + _SAMPLER})
        # A job that is in both lists is one receipt.
        prepaid = {receipt.tag: receipt for receipt in stored.receipts}
        job_log.prepaid = stored.receipts
        job_log.unbilled = [prepaid.get(receipt.tag, receipt) for receipt in stored.unbilled]

    def _require_same_run(self, content: Json) -> None:
        if content["problem"] != self._identity["problem"]:
            raise OtherProblemError(self._path)
        spent, job_log = content["spent"], self._job_log
        # Versions 1 and 2 do not say. Simulated jobs have no id, or a UUID, unlike IBM's.
        has_real_ids = not all(re.fullmatch(r"[\da-f-]{36}", job) for job in spent["job_ids"])
        was_hardware = spent.get("is_hardware", job_log.is_hardware and has_real_ids)
        if spent["jobs"] and was_hardware != job_log.is_hardware:
            origin = ", then ".join(spent.get("origins", [])) or "a simulator"
            raise InputError(
                f"{self._path}: the samples in this checkpoint came from {origin}, so a run on "
                f"{job_log.sampler or 'a simulator'} cannot go on from them. {_CURE}"
            )
        for name, value in self._identity["settings"].items():
            stored = self.settings.get(name)
            if stored != value and name != "folds" and not (name == "seed" and value is None):
                raise InputError(
                    f"{self._path}: this checkpoint was made with {name}={stored!r}, "
                    f"not {value!r}. {_CURE}"
                )


def fingerprint(arrays: ProgramArrays) -> str:
    """A digest of the problem. Functions are known by their values at a few points."""
    digest = hashlib.sha256("\0".join([*arrays.names, *arrays.row_names]).encode())
    rows = arrays.rows
    parts: list[ArrayLike] = [[arrays.sense, arrays.constant], arrays.lower, arrays.upper]
    parts += [arrays.integral, arrays.pairs, arrays.costs, arrays.row_lower, arrays.row_upper]
    parts += [rows.indptr, rows.indices, rows.data]
    if arrays.functions:
        centre = arrays.resting_point()
        low, high = np.maximum(arrays.lower, centre - 1), np.minimum(arrays.upper, centre + 1)
        for multiple in (1, 2, 3):
            share = (multiple * 0.6180339887 * np.arange(1, len(low) + 1)) % 1
            probe = low + share * (high - low)
            values = np.r_[arrays.functions.value(probe), arrays.functions.margins(probe)]
            parts.append(values.astype(np.float32))
    for part in parts:
        digest.update((np.asarray(part, dtype="<f8") + 0.0).tobytes())
    return digest.hexdigest()


def restart_checkpoint(path: FilePath) -> None:
    """Let the run in ``path`` start afresh, on any problem. What it has spent still counts."""
    spent = read_document(path, _KIND, lambda content: content["spent"])
    storage.write_document(path, _KIND, {"problem": None, "spent": spent})
