"""A plain twin of the random generator of the kernels."""


def split_mix(state):
    while True:
        state = mixed = (state + 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            mixed = (mixed ^ mixed >> shift) * factor % 2**64
        yield mixed ^ mixed >> 31
