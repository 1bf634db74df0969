"""``--plot``: saving the pictures of an answer."""

import io
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qiskit_mbo._atomic import write_atomically
from qiskit_mbo._input_error import InputError
from qiskit_mbo.cli.terminal import note

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from qiskit_optimization.algorithms import OptimizationResult

Pictures = dict[str, Callable[[], "Figure"]]

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_plot_path(path: Path | None, inputs: Sequence[str] = ()) -> None:
    """Refuse now, not after the search, a place that cannot take the pictures."""
    if path is None:
        return
    if path.suffix and not (_is_file(path) or path.is_dir()):
        raise InputError(f"--plot: {path} is neither a folder nor a {', '.join(_FORMATS)} file.")
    if path.exists() and any(Path(name).exists() and path.samefile(name) for name in inputs):
        raise InputError(f"--plot: {path} is an input.")
    folder = path.absolute().parent if _is_file(path) else path.absolute()
    nearest = next(place for place in (folder, *folder.parents) if os.path.lexists(place))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"--plot: cannot write to {nearest}.")


def search_pictures(result: "OptimizationResult | None") -> Pictures:
    """The pictures that ``result`` has the data for."""
    if result is None or not hasattr(result, "history"):
        return {}
    # These bring in Qiskit, which an audit does without.
    from qiskit_mbo.visualization import plot_convergence, plot_states

    pictures: Pictures = {"convergence": partial(plot_convergence, result)}
    return pictures | ({} if result.circuit is None else {"states": partial(plot_states, result)})


def save_pictures(path: Path, pictures: Pictures, case: str = "") -> None:
    """Save the first picture if ``path`` is a file, and else all. ``case`` goes in their names."""
    if _is_file(path):
        targets = {path.with_stem(_joined(path.stem, case)): next(iter(pictures.values()))}
    else:
        targets = {path / f"{_joined(case, name)}.png": draw for name, draw in pictures.items()}
    for target, draw in targets.items():
        content = io.BytesIO()
        draw().savefig(content, format=target.suffix[1:].lower(), dpi=150)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(target, content.getvalue())
        except OSError as error:
            raise InputError(f"--plot: cannot write {target}: {error.strerror}.") from None
        note(f"Wrote {target}")


def _is_file(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS and not path.is_dir()


def _joined(*parts: str) -> str:
    return "-".join(filter(None, parts))
