"""Saving a run as it goes, and refusing a file that belongs to another."""

import copy
import hashlib
import time
from pathlib import Path
from typing import Any

import numpy as np

from qiskit_mbo._types import FilePath
from qiskit_mbo.algorithms.results.storage import (
    Stored,
    from_json,
    read_document,
    to_json,
    write_document,
)
from qiskit_mbo.algorithms.search.incumbent import Incumbent, is_better
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.ledger import Ledger, Receipt, usual_seconds

_KIND = "checkpoint"
_LEAST_INTERVAL = 0.5
# Saving takes at most about a twentieth of a simulated run.
_WORK_PER_SAVE = 20


class Checkpoint:
    """Keeps a run in a file, at the points from which it can resume. This one has no file."""

    #: The best point that earlier runs found after they froze the state.
    aside: Incumbent | None = None

    def load(self, kind: type[Stored]) -> Stored | None:
        """The stored state, if any. The random stream and the ledger go back to where they were."""
        return None

    def rest(self, state: object, *, force: bool = False) -> None:
        """Note that the run could resume from ``state``, and save if it is time."""

    def stir(self) -> None:
        """Note that the state is changing, until the next rest."""

    def freeze(self) -> None:
        """Save, and from now on store only what is spent."""

    def set_aside(self, best: Incumbent) -> None:
        """Keep ``best`` if it was paid for while the state is frozen."""

    def save(self) -> None:
        """Store the state if it is at rest, and else only what was spent."""


class CheckpointFile(Checkpoint):
    """``settings`` holds what must be the same for the run to go on.

    With ``is_paid``, every rest is saved, and so is every job before it is submitted. Work that
    is lost then still counts against the caps.
    """

    def __init__(
        self,
        path: FilePath,
        arrays: ProgramArrays,
        settings: dict[str, Any],
        rng: np.random.Generator,
        ledger: Ledger,
        *,
        is_paid: bool = False,
    ) -> None:
        self._path, self._rng, self._ledger, self._is_paid = path, rng, ledger, is_paid
        self._identity = {"problem": fingerprint(arrays), "settings": to_json(settings)}
        self._saved: dict[str, Any] = {}
        self._resting: tuple[object, object] | None = None
        self._due, self._is_frozen = 0.0, False
        if is_paid:
            ledger.keep = self._write

    def load(self, kind: type[Stored]) -> Stored | None:
        def parse(content: Any) -> Stored:
            self._require_same_run(content)
            state = from_json(kind, content["state"])
            self._rng.bit_generator.state = content["random"]
            self._restore_ledger(content["spent"])
            self.aside = from_json(Incumbent | None, content.get("aside"))
            self._saved = content
            return state

        return read_document(self._path, _KIND, parse) if Path(self._path).exists() else None

    def _restore_ledger(self, spent: dict[str, Any]) -> None:
        ledger = self._ledger
        ledger.shots, ledger.jobs = int(spent["shots"]), int(spent["jobs"])
        ledger.job_ids = list(spent["job_ids"])
        # Version 1 stored only those three.
        usual = usual_seconds(ledger.jobs, ledger.shots) if self._is_paid else 0.0
        ledger.qpu_seconds = float(spent.get("qpu_seconds", usual))
        ledger.pace = float(spent.get("pace", 1.0))
        ledger.prepaid = from_json(list[Receipt], spent.get("receipts", []))
        ledger.readout = from_json(dict[str, tuple[float, float]], spent.get("readout", {}))

    def rest(self, state: object, *, force: bool = False) -> None:
        if not self._is_frozen:
            self._resting = state, self._rng.bit_generator.state
            self._ledger.receipts.clear()  # The state holds what their jobs gave.
        if force or self._is_paid or time.monotonic() >= self._due:
            self.save()

    def stir(self) -> None:
        self._resting = None

    def freeze(self) -> None:
        self.save()
        self._resting, self._is_frozen = None, True

    def set_aside(self, best: Incumbent) -> None:
        old = self.aside or Incumbent()
        is_new = is_better(best.violation, best.cost, old.violation, old.cost)
        if self._is_frozen and self._is_paid and is_new:
            self.aside = copy.deepcopy(best)
            self._write()

    def save(self) -> None:
        began = time.monotonic()
        if self._resting:
            state, random = self._resting
            self._saved = {**self._identity, "state": to_json(state), "random": random}
        elif not (self._is_paid or self._is_frozen):
            return
        self._write()
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - began))

    def _write(self) -> None:
        """Store the state as it was last saved, with all that has been spent up to now."""
        ledger = self._ledger
        names = "shots", "jobs", "job_ids", "qpu_seconds", "pace", "readout"
        spent = {name: getattr(ledger, name) for name in names}
        spent["receipts"] = ledger.prepaid + ledger.receipts
        news = to_json({"spent": spent, "aside": self.aside})
        if self._saved and any(self._saved.get(name) != news[name] for name in news):
            self._saved |= news
            write_document(self._path, _KIND, self._saved)

    def _require_same_run(self, content: Any) -> None:
        cure = "The file was left as it is; use another path to start afresh."
        if content["problem"] != self._identity["problem"]:
            raise InputError(f"{self._path}: this checkpoint belongs to another problem. {cure}")
        for name, value in self._identity["settings"].items():
            stored = content["settings"].get(name, False if name == "folds" else None)
            if stored != value and not (name == "seed" and value is None):
                raise InputError(
                    f"{self._path}: this checkpoint was made with {name}={stored!r}, "
                    f"not {value!r}. {cure}"
                )


def fingerprint(arrays: ProgramArrays) -> str:
    """A digest of the problem. Functions are known by their values at a few points."""
    digest = hashlib.sha256("\0".join([*arrays.names, *arrays.row_names]).encode())
    rows = arrays.rows
    parts: list[Any] = [[arrays.sense, arrays.constant], arrays.lower, arrays.upper]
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
    return read_document(path, _KIND, lambda content: dict(content["settings"]))


def folds_in(stored: dict[str, Any] | None) -> bool:
    """Whether a run with these stored settings folds cost variables. Version 1 did not."""
    return stored is None or bool(stored.get("folds"))
