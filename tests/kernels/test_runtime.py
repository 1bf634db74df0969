from qiskit_mbo._runtime import Deadline, uniform_stream


def split_mix(state):
    while True:
        state = mixed = (state + 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            mixed = (mixed ^ mixed >> shift) * factor % 2**64
        yield mixed ^ mixed >> 31


def test_the_generator_is_split_mix_64():
    for seed in (0, 1, 2**64 - 1):
        plain = split_mix(seed)
        assert uniform_stream(seed, 50) == [(next(plain) >> 11) / 2**53 for _ in range(50)]


def test_a_deadline_passes_with_its_time_or_when_stopped():
    assert Deadline(0).has_passed()
    with Deadline() as deadline:
        assert not deadline.has_passed()
        deadline.stop()
        assert deadline.has_passed()
        assert deadline.seconds_left() == 0
