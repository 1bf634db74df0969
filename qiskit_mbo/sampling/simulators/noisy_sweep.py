"""Moved."""

from qiskit_mbo.sampling.simulators.noisy import Use as Use
from qiskit_mbo.sampling.simulators.noisy import channel_of as channel_of
from qiskit_mbo.sampling.simulators.noisy import measures_last as measures_last
from qiskit_mbo.sampling.simulators.noisy import plan_sweep as plan_sweep
