"""The commands that only read batches. They do not import Qiskit, which takes seconds."""

from qiskit_mbo.cli.batches import verify

__all__ = ["verify"]
