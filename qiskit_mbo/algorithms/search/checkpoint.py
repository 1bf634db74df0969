"""Saving a run as it goes, and refusing a file that belongs to another."""

import copy
import hashlib
import re
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_mbo._atomic import require_writable
from qiskit_mbo._types import FilePath
from qiskit_mbo.algorithms.results.storage import (
    Stored,
    from_json,
    read_document,
    to_json,
    write_document,
)
from qiskit_mbo.algorithms.search.incumbent import Incumbent, is_better
from qiskit_mbo.converters.reduction import REVISION
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.job_log import JobLog, Receipt, usual_seconds

_KIND = "checkpoint"
_LEAST_INTERVAL = 0.5
# Saving takes at most about a twentieth of a simulated run.
_WORK_PER_SAVE = 20


class OtherProblemError(InputError):
    """A checkpoint belongs to another problem."""


class Checkpoint:
    """Keeps a run in a file, at the points from which it can resume. This one has no file."""

    #: The best point that earlier runs found after they froze the state.
    aside: Incumbent | None = None

    def load(self, kind: type[Stored]) -> Stored | None:
        """The stored state, if any. The random stream and the job log are restored with it."""
        return None

    def commit(self, state: object, *, force: bool = False) -> None:
        """Note that the run could resume from ``state``, and save if it is time."""

    def invalidate(self) -> None:
        """Note that the state is changing, until the next commit."""

    def freeze(self) -> None:
        """Save, and from now on store only what is spent."""

    def set_aside(self, best: Incumbent) -> None:
        """Keep ``best`` if it was paid for while the state is frozen."""

    def save(self) -> None:
        """Store the state if it is committed, and else only what was spent."""


class CheckpointFile(Checkpoint):
    """``settings`` holds what must be the same for the run to go on.

    With ``is_paid``, every commit is saved, and so is every job before it is submitted. Work that
    is lost then still counts against the caps.
    """

    def __init__(
        self,
        path: FilePath,
        arrays: ProgramArrays,
        settings: Mapping[str, object],
        rng: np.random.Generator,
        job_log: JobLog,
        *,
        is_paid: bool = False,
    ) -> None:
        require_writable(path, _KIND)
        self._path, self._rng, self._job_log, self._is_paid = path, rng, job_log, is_paid
        self._identity = {"problem": fingerprint(arrays), "settings": to_json(settings)}
        self._saved: dict[str, object] = {}
        self._committed: tuple[object, object] | None = None
        self._due, self._is_frozen, self._is_behind = 0.0, False, False
        if is_paid:
            job_log.keep = self._write

    def load(self, kind: type[Stored]) -> Stored | None:
        def parse(content: Any) -> Stored | None:
            if content["problem"] is None:
                self._restore_job_log(content["spent"])
                return None
            self._require_same_run(content)
            state = from_json(kind, content["state"])
            self._rng.bit_generator.state = content["random"]
            self._restore_job_log(content["spent"])
            self.aside = from_json(Incumbent | None, content.get("aside"))
            self._saved = content
            return state

        return read_document(self._path, _KIND, parse) if Path(self._path).exists() else None

    def _restore_job_log(self, spent: dict[str, Any]) -> None:
        job_log = self._job_log
        job_log.shots, job_log.jobs = int(spent["shots"]), int(spent["jobs"])
        job_log.job_ids = list(spent["job_ids"])
        # Version 1 stored only those three.
        usual = usual_seconds(job_log.jobs, job_log.shots) if self._is_paid else 0.0
        job_log.qpu_seconds = float(spent.get("qpu_seconds", usual))
        job_log.pace = float(spent.get("pace", 1.0))
        job_log.prepaid = from_json(list[Receipt], spent.get("receipts", []))
        # Version 2 kept no list of pending bills. A job that is in both lists is one receipt.
        prepaid = {receipt.tag: receipt for receipt in job_log.prepaid}
        unbilled = from_json(list[Receipt], spent.get("unbilled", spent.get("receipts", [])))
        job_log.unbilled = [prepaid.get(receipt.tag, receipt) for receipt in unbilled]
        job_log.origins = list(spent.get("origins", [job_log.sampler] * bool(job_log.jobs)))
        job_log.readout = from_json(dict[str, tuple[float, float]], spent.get("readout", {}))

    def commit(self, state: object, *, force: bool = False) -> None:
        if not self._is_frozen:
            self._committed = state, self._rng.bit_generator.state
            self._job_log.receipts.clear()  # The state holds what their jobs gave.
        if force or self._is_paid or time.monotonic() >= self._due:
            self.save()

    def invalidate(self) -> None:
        self._committed = None

    def freeze(self) -> None:
        self.save()
        self._committed, self._is_frozen = None, True

    def set_aside(self, best: Incumbent) -> None:
        old = self.aside or Incumbent()
        is_new = is_better(best.violation, best.cost, old.violation, old.cost)
        if self._is_frozen and self._is_paid and is_new:
            self.aside = copy.deepcopy(best)
            self._write()

    def save(self) -> None:
        began = time.monotonic()
        if self._committed:
            state, random = self._committed
            self._saved = {**self._identity, "state": to_json(state), "random": random}
        elif not (self._is_paid or self._is_frozen):
            return
        self._write()
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - began))

    def _write(self) -> None:
        """Store the state as it was last saved, with all that has been spent up to now."""
        job_log = self._job_log
        names: tuple[str, ...] = "shots", "jobs", "job_ids", "qpu_seconds", "pace", "readout"
        names += "unbilled", "origins", "is_hardware"
        spent = {name: getattr(job_log, name) for name in names}
        spent["receipts"] = job_log.prepaid + job_log.receipts
        news = to_json({"spent": spent, "aside": self.aside})
        has_news = self._is_behind or any(self._saved.get(name) != news[name] for name in news)
        if self._saved and has_news:
            self._saved |= news
            self._is_behind = not write_or_warn(self._path, _KIND, self._saved, self._is_behind)

    def _require_same_run(self, content: Any) -> None:
        cure = "The file was left as it is; use another path to start afresh."
        if content["problem"] != self._identity["problem"]:
            raise OtherProblemError(
                f"{self._path}: this checkpoint belongs to another problem. {cure}"
            )
        spent, job_log = content["spent"], self._job_log
        if spent["jobs"] and _ran_on_hardware(spent, job_log.is_hardware) != job_log.is_hardware:
            origin = ", then ".join(spent.get("origins", [])) or "a simulator"
            raise InputError(
                f"{self._path}: the samples in this checkpoint came from {origin}, so a run on "
                f"{job_log.sampler or 'a simulator'} cannot go on from them. {cure}"
            )
        for name, value in self._identity["settings"].items():
            stored = content["settings"].get(name, False if name == "folds" else None)
            if stored != value and not (name == "seed" and value is None):
                raise InputError(
                    f"{self._path}: this checkpoint was made with {name}={stored!r}, "
                    f"not {value!r}. {cure}"
                )


def write_or_warn(path: FilePath, kind: str, content: object, has_warned: bool = False) -> bool:
    """Write a file that a run can do without. A full disk must not cost the answer."""
    try:
        write_document(path, kind, content)
    except InputError as error:
        if not has_warned:
            rest = (
                "The run goes on, but if it is killed, what it did and spent from now is not kept."
            )
            warnings.warn(f"{error} {rest}", RuntimeWarning, stacklevel=2)
        return False
    return True


def _ran_on_hardware(spent: dict[str, Any], is_hardware_now: bool) -> bool:
    if "is_hardware" in spent:
        return bool(spent["is_hardware"])
    # Versions 1 and 2 did not say. Simulated jobs have no id, or a UUID, which IBM's ids are not.
    return is_hardware_now and not all(re.fullmatch(r"[\da-f-]{36}", id) for id in spent["job_ids"])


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


def stored_settings(path: FilePath | None) -> dict[str, Any] | None:
    """What a checkpoint was made with, if there is one. Defaults may have changed since."""
    if path is None or not Path(path).exists():
        return None
    return read_document(path, _KIND, lambda content: content["problem"] and content["settings"])


def folds_in(stored: dict[str, Any] | None) -> int:
    """The revision of the reduction to bits that a run with these stored settings uses."""
    return REVISION if stored is None else int(stored.get("folds") or 0)


def restart_checkpoint(path: FilePath) -> None:
    """Let the run in ``path`` start afresh, on any problem. What it has spent still counts."""
    spent = read_document(path, _KIND, lambda content: content["spent"])
    write_document(path, _KIND, {"problem": None, "spent": spent})
