"""Saving a run as it goes, and refusing a file that belongs to another."""

import hashlib
import time
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..problems.arrays import ProgramArrays
from ..sampling.ledger import Ledger
from .settings import FilePath
from .storage import from_json, read_document, to_json, write_document

_KIND = "checkpoint"
_LEAST_INTERVAL = 0.5
# Saving takes at most about a twentieth of a simulated run.
_WORK_PER_SAVE = 20


class Checkpoint:
    """One run's file. ``settings`` holds what must be the same for the run to go on."""

    def __init__(self, path: FilePath, arrays: ProgramArrays, settings: dict[str, Any]) -> None:
        self._path = path
        self._identity = {"problem": fingerprint(arrays), "settings": to_json(settings)}
        self._saved: dict[str, Any] = {}
        self._due = 0.0

    def load(self, kind: type, rng: np.random.Generator, ledger: Ledger) -> Any:
        """The stored state, or ``None``. ``rng`` and ``ledger`` are set to where they stood."""

        def parse(content: Any) -> Any:
            self._require_same_run(content)
            state = from_json(kind, content["state"])
            rng.bit_generator.state = content["random"]
            spent = content["spent"]
            ledger.shots, ledger.jobs = int(spent["shots"]), int(spent["jobs"])
            ledger.job_ids = list(spent["job_ids"])
            self._saved = content
            return state

        return read_document(self._path, _KIND, parse) if Path(self._path).exists() else None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, state: Any, random_state: Any, ledger: Ledger) -> None:
        """Store the run."""
        began = time.monotonic()
        self._saved = {**self._identity, "state": to_json(state), "random": random_state}
        self.save_spending(ledger)
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL, _WORK_PER_SAVE * (now - began))

    def save_spending(self, ledger: Ledger) -> None:
        """Store what was spent since the last save, so that a cap holds across resumptions."""
        spent = {"shots": ledger.shots, "jobs": ledger.jobs, "job_ids": list(ledger.job_ids)}
        if self._saved and self._saved.get("spent") != spent:
            self._saved["spent"] = spent
            write_document(self._path, _KIND, self._saved)

    def _require_same_run(self, content: Any) -> None:
        cure = "The file was left as it is; use another path to start afresh."
        if content["problem"] != self._identity["problem"]:
            raise InputError(f"{self._path}: this checkpoint belongs to another problem. {cure}")
        for name, value in self._identity["settings"].items():
            stored = content["settings"].get(name)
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
