"""``python -m qiskit_mbo``."""

import sys

from qiskit_mbo.cli import main

if __name__ == "__main__":
    sys.exit(main())
