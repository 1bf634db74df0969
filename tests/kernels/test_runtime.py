import numpy as np

from qiskit_mbo._runtime import Deadline
from qiskit_mbo.sampling.simulators.kernels import draw_states
from support.split_mix import split_mix


def test_the_generator_is_split_mix_64():
    for seed in (0, 1, 2**64 - 1):
        plain = split_mix(seed)
        # With equal odds, the state that a shot draws is the top bits of its number.
        drawn = draw_states(np.ones(2**20), seed, np.empty((20, 50), np.uint8))
        assert drawn.tolist() == [next(plain) >> 44 for _ in range(50)]


def test_a_deadline_counts_down_to_zero():
    assert Deadline(0).seconds_left() == Deadline(-1).seconds_left() == 0
    assert 0 < Deadline(3600).seconds_left() <= 3600
    assert Deadline().seconds_left() == float("inf")
