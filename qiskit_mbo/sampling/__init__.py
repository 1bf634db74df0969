"""Circuits and the samplers that run them."""

from .ansatz_sampler import AnsatzSampler
from .circuits import ry_ansatz

__all__ = ["AnsatzSampler", "ry_ansatz"]
