"""Saving a run as it goes, and refusing a file that belongs to another."""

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
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.problems.form.arrays import ProgramArrays
from qiskit_mbo.sampling.devices.ledger import Ledger

_KIND = "checkpoint"
_LEAST_INTERVAL = 0.5
# Saving takes at most about a twentieth of a simulated run.
_WORK_PER_SAVE = 20


class Checkpoint:
    """Keeps a run in a file, at the points from which it can resume. This one has no file."""

    def load(self, kind: type[Stored]) -> Stored | None:
        """The stored state, if any. The random stream and the ledger go back to where they were."""
        return None

    def rest(self, state: object, *, force: bool = False) -> None:
        """Note that the run could resume from ``state``, and save if it is time."""

    def stir(self) -> None:
        """Note that the state is changing, until the next rest."""

    def freeze(self) -> None:
        """Save, and from now on store only what is spent."""

    def save(self) -> None:
        """Store the state if it is at rest, and else only what was spent."""


class CheckpointFile(Checkpoint):
    """``settings`` holds what must be the same for the run to go on.

    With ``is_paid``, every rest is saved, and work that is lost still counts against the caps.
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

    def load(self, kind: type[Stored]) -> Stored | None:
        def parse(content: Any) -> Stored:
            self._require_same_run(content)
            state = from_json(kind, content["state"])
            self._rng.bit_generator.state = content["random"]
            ledger, spent = self._ledger, content["spent"]
            ledger.shots, ledger.jobs = int(spent["shots"]), int(spent["jobs"])
            ledger.job_ids = list(spent["job_ids"])
            self._saved = content
            return state

        return read_document(self._path, _KIND, parse) if Path(self._path).exists() else None

    def rest(self, state: object, *, force: bool = False) -> None:
        self._resting = None if self._is_frozen else (state, self._rng.bit_generator.state)
        if force or self._is_paid or time.monotonic() >= self._due:
            self.save()

    def stir(self) -> None:
        self._resting = None

    def freeze(self) -> None:
        self.save()
        self._resting, self._is_frozen = None, True

    def save(self) -> None:
        began, ledger = time.monotonic(), self._ledger
        if self._resting:
            state, random = self._resting
            self._saved = {**self._identity, "state": to_json(state), "random": random}
        elif not (self._is_paid or self._is_frozen):
            return
        spent = {"shots": ledger.shots, "jobs": ledger.jobs, "job_ids": list(ledger.job_ids)}
        if self._saved and self._saved.get("spent") != spent:
            self._saved["spent"] = spent
            write_document(self._path, _KIND, self._saved)
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - began))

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
