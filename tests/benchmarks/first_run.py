"""The README's example in a new process, beside the import of qiskit-optimization alone."""

import re
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

from common import table

README = Path(__file__).parents[2] / "README.md"


def run() -> str:
    example = re.search(r"```python\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)[1]
    programs = {"The import alone": "import qiskit_optimization.algorithms", "The example": example}
    rounds = [[_measured(code) for code in programs.values()] for _ in range(5)]
    figures = [list(map(median, zip(*own, strict=True))) for own in zip(*rounds, strict=True)]
    rows = (
        [name, f"{seconds:.2f} s", f"{seconds / figures[0][0]:.2f}×", f"{megabytes:.0f} MB"]
        for name, (seconds, megabytes) in zip(programs, figures, strict=True)
    )
    return table(["Program", "Time", "Ratio", "Peak memory"], rows)


def _measured(code: str) -> tuple[float, float]:
    """Linux only. The peak that getrusage gives would include that of this process."""
    began = time.perf_counter()
    code += "\nprint(open('/proc/self/status').read())"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    return time.perf_counter() - began, int(re.search(r"VmHWM:\s*(\d+)", output)[1]) * 1024 / 1e6
