# What every kernel shares: the random generator and the deadline.

from libc.stdint cimport int64_t, uint64_t


cdef inline uint64_t bits_at(uint64_t seed, uint64_t position) noexcept nogil:
    # Number `position` of the SplitMix64 stream that starts at `seed`. No number depends on the
    # one before, so a loop over shots can use vector instructions.
    cdef uint64_t mixed = seed + (position + 1) * 0x9E3779B97F4A7C15ULL
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9ULL
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EBULL
    return mixed ^ (mixed >> 31)


cdef inline double uniform_at(uint64_t seed, uint64_t position) noexcept nogil:
    # The top 53 of those bits, as a number in [0, 1).
    return <int64_t>(bits_at(seed, position) >> 11) * (1.0 / 9007199254740992.0)


cdef inline uint64_t next_bits(uint64_t* state) noexcept nogil:
    state[0] += 0x9E3779B97F4A7C15ULL
    return bits_at(state[0], <uint64_t>-1)


cdef inline double uniform(uint64_t* state) noexcept nogil:
    return <int64_t>(next_bits(state) >> 11) * (1.0 / 9007199254740992.0)


cdef inline Py_ssize_t below(uint64_t* state, Py_ssize_t count) noexcept nogil:
    # A whole number in [0, count), for counts under 2 ** 32.
    return <Py_ssize_t>(((next_bits(state) >> 32) * <uint64_t>count) >> 32)


cdef class Deadline:
    cdef double end, next_signal_check
    cdef unsigned long main_thread
    cdef bint is_stopped
    cdef object interrupt

    cdef bint passed(self) noexcept nogil
    cdef void heed_signals(self) noexcept with gil
