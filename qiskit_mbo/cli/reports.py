"""The files that a command writes beside its answer: pictures and reports."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from qiskit_mbo._drawing import rendered
from qiskit_mbo._input_error import InputError
from qiskit_mbo._writing import obstacle, refusal, write_file
from qiskit_mbo.cli.terminal import note
from qiskit_mbo.settlement.report.report import Pairs, Presentable, SettlementReport, entries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Picture = Callable[[], "Figure"]

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_ENTRIES_AT_ONCE = 10_000


def check_plot_path(path: Path | None, inputs: Sequence[str] = ()) -> None:
    """Refuse now, not after the search, a place that cannot take the pictures."""
    if path is None:
        return
    if path.suffix and not (_is_file(path) or path.is_dir()):
        raise InputError(f"--plot: {path} is neither a folder nor a {', '.join(_FORMATS)} file.")
    if problem := obstacle(path if _is_file(path) else path / "batch.png", map(Path, inputs)):
        raise InputError(f"--plot: {refusal(path, problem)}.")


def save_pictures(path: Path, pictures: dict[str, Picture], case: str = "") -> None:
    """Save the first picture if ``path`` is a file, and else all. ``case`` goes in their names."""
    for name, draw in islice(pictures.items(), 1 if _is_file(path) else None):
        stem = "-".join(filter(None, [path.stem, case] if _is_file(path) else [case, name]))
        target = path.with_stem(stem) if _is_file(path) else path / f"{stem}.png"
        write_file(target, rendered(draw(), target.suffix[1:].lower(), 150), ())
        note(f"Wrote {target}")


def _is_file(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS and not path.is_dir()


def check_reports(paths: Sequence[Path], inputs: Sequence[str]) -> None:
    """Refuse now, not after the search, a place that cannot take its report."""
    for path in paths:
        if path.suffix.lower() not in (".html", ".htm", ".xlsx"):
            raise InputError(f"--report: {path} is neither a .html nor a .xlsx file.")
        if problem := obstacle(path, map(Path, inputs)):
            raise refusal(path, problem)


def write_reports(paths: Sequence[Path], report: Presentable, *pictures: Picture) -> None:
    for path in paths:
        if path.suffix.lower() == ".xlsx":
            report.to_excel(path)
        else:
            report.to_html(path, pictures=[draw() for draw in pictures])
        note(f"Wrote {path}")


def stream_json(report: SettlementReport) -> None:
    """Print ``report.to_dict()`` piece by piece, which takes a fraction of its memory."""
    write, encode = sys.stdout.write, json.JSONEncoder(allow_nan=False, check_circular=False).encode
    for number, (key, value) in enumerate(entries(report)):
        write(f"{', ' if number else '{'}{encode(key)}: ")
        if not isinstance(value, Iterator):
            write(encode(value))
            continue
        kind = dict if isinstance(value, Pairs) else list
        brackets = encode(kind())
        write(brackets[0])
        separator = ""
        while piece := kind(islice(value, _ENTRIES_AT_ONCE)):
            write(separator + encode(piece)[1:-1])
            separator = ", "
        write(brackets[1])
    print("}", flush=True)
