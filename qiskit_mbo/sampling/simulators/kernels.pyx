# cython: infer_types=True
"""The inner loops of the exact simulators. A sampler fills an array of (qubits, shots) bits."""

import numpy as np
from scipy.linalg import cython_blas

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY, acos, atan, cos, exp, fabs, sin, sqrt
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy, memset

from qiskit_mbo._runtime cimport bits_at


# HOT(f, ...) compiles f a second time for AVX2, and defines fast_f, which calls the one that this
# processor can run. Both give the same bits.
cdef extern from * nogil:
    """
    #include <stdint.h>
    #if defined(__GNUC__) && defined(__x86_64__)
    #include <cpuid.h>
    static int find_avx2(void) {
        unsigned a, b, c, d;
        if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE)) return 0;
        __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
        return (a & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
    }
    #define FOR_AVX2 __attribute__((target("avx2"), flatten))
    #else
    #define find_avx2() 0
    #define FOR_AVX2
    #endif
    static int has_avx2;
    #define HOT(f, ...) static void f(__VA_ARGS__); FOR_AVX2 static void avx2_##f(__VA_ARGS__)
    #define FAST(f) (has_avx2 ? avx2_##f : f)
    typedef Py_ssize_t Z;
    HOT(uniforms, double *a, Z b, uint64_t c, uint64_t d) { uniforms(a, b, c, d); }
    HOT(turn, double *a, Z b, Z c, double d, double e) { turn(a, b, c, d, e); }
    HOT(phase, double *a, double *b, double *c, double *d, Z e) { phase(a, b, c, d, e); }
    HOT(bond_two, double *a, double *b, uint8_t *c, Z d, int e) { bond_two(a, b, c, d, e); }
    HOT(collapse, double *a, Z b, double *c, uint8_t *d, Z e) { collapse(a, b, c, d, e); }
    """
    bint has_avx2
    bint find_avx2()
    void fast_uniforms "FAST(uniforms)"(double*, Py_ssize_t, uint64_t, uint64_t)
    void fast_turn "FAST(turn)"(double*, Py_ssize_t, Py_ssize_t, double, double)
    void fast_phase "FAST(phase)"(double*, double*, double*, double*, Py_ssize_t)
    void fast_bond_two "FAST(bond_two)"(double*, double*, uint8_t*, Py_ssize_t, bint)
    void fast_collapse "FAST(collapse)"(double*, Py_ssize_t, double*, uint8_t*, Py_ssize_t)

has_avx2 = find_avx2()

cdef enum:
    # Shots that advance together, few enough to stay in the first-level cache.
    BLOCK = 256
    # The low qubits of a diagonal are tabulated, in a table that fits that cache too.
    TABLE_QUBITS = 9
    TABLE = 512

GATES = "rx", "ry", "rz", "h", "x", "rzz", "cz"
cdef enum:
    RX, RY, RZ, H, X, RZZ, CZ

ctypedef void (*Dgemm)(
    char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
) noexcept nogil
# Looked up at run time, so that building needs no SciPy.
capsule = cython_blas.__pyx_capi__["dgemm"]
cdef Dgemm dgemm = <Dgemm>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef void uniforms "uniforms"(
    double* out, Py_ssize_t count, uint64_t seed, uint64_t start
) noexcept nogil:
    # Each is made as the mantissa of a number in [1, 2): AVX2 cannot convert 64-bit integers.
    cdef double number
    for index in range(count):
        word = bits_at(seed, start + index) >> 12 | 0x3FF0000000000000ULL
        memcpy(&number, &word, 8)
        out[index] = number - 1


def draw_states(double[::1] probabilities, uint64_t seed, uint8_t[:, ::1] bits):
    """Draw from ``probabilities``, which it overwrites. Returns the index that each shot drew."""
    cdef Py_ssize_t index, qubit, block, shot, count, shots = bits.shape[1]
    cdef Py_ssize_t[::1] drawn = np.zeros(shots, np.intp)
    cdef double[256] targets
    cdef double total = 0
    with nogil:
        for index in range(probabilities.shape[0]):
            total += probabilities[index]
            probabilities[index] = total
        for block in range(0, shots, 256):
            found, count = &drawn[block], min(256, shots - block)
            fast_uniforms(targets, count, seed, block)
            for shot in range(count):
                targets[shot] *= total
            # Each step of a binary search settles one qubit. All shots take it together.
            for qubit in range(bits.shape[0] - 1, -1, -1):
                line, sums = &bits[qubit, block], &probabilities[(1LL << qubit) - 1]
                for shot in range(count):
                    index = sums[found[shot]] <= targets[shot]
                    found[shot], line[shot] = found[shot] + (index << qubit), <uint8_t>index
    return drawn.base


cdef inline void turn_pairs(
    double* state, Py_ssize_t size, Py_ssize_t stride, double c, double s
) noexcept nogil:
    for group in range(size // (2 * stride)):
        low = state + 2 * stride * group
        for index in range(stride):
            zero, one = low[index], low[index + stride]
            low[index], low[index + stride] = c * zero - s * one, s * zero + c * one


cdef void turn "turn"(
    double* state, Py_ssize_t size, Py_ssize_t stride, double c, double s
) noexcept nogil:
    # With a short stride as a constant, the compiler vectorizes across the groups.
    if stride == 1:
        turn_pairs(state, size, 1, c, s)
    elif stride == 2:
        turn_pairs(state, size, 2, c, s)
    elif stride == 4:
        turn_pairs(state, size, 4, c, s)
    else:
        turn_pairs(state, size, stride, c, s)


cdef void mix(double* state, Py_ssize_t width, double[:, ::1] turns) noexcept nogil:
    # An Ry on each qubit. Going depth first keeps most passes within the caches.
    cdef Py_ssize_t qubit, size = <Py_ssize_t>1 << width
    for qubit in range(width - 1 if width > 11 else 0, width):
        if turns[qubit, 1]:
            fast_turn(state, size, <Py_ssize_t>1 << qubit, turns[qubit, 0], turns[qubit, 1])
    if width > 11:
        mix(state, width - 1, turns)
        mix(state + size // 2, width - 1, turns)


cdef void phase "phase"(
    double* real, double* imag, double* table, double* factors, Py_ssize_t width
) noexcept nogil:
    # Multiply amplitude x by the table's entry, the last factor, and that of each 1 in x.
    cdef double[TABLE] re, im
    cdef Py_ssize_t qubit, x, size = 1
    re[0], im[0] = factors[2 * width], factors[2 * width + 1]
    for qubit in range(width):
        c, s = factors[2 * qubit], factors[2 * qubit + 1]
        for x in range(size):
            re[size + x], im[size + x] = re[x] * c - im[x] * s, re[x] * s + im[x] * c
        size *= 2
    for x in range(size):
        c = re[x] * table[x] - im[x] * table[TABLE + x]
        s = re[x] * table[TABLE + x] + im[x] * table[x]
        real[x], imag[x] = real[x] * c - imag[x] * s, real[x] * s + imag[x] * c


cdef void diagonal(
    double* real, double* imag, double* table, double complex* factors, Py_ssize_t width,
    double complex[:, ::1] links,
) noexcept nogil:
    # Multiply amplitude x by links[i, j] for all i ≥ j that are both 1 in x. Once the high bits
    # are given, their share of that is a tensor product of `factors` over the low ones.
    cdef double complex[64] own
    cdef Py_ssize_t qubit, top = width - 1, half = <Py_ssize_t>1 << top
    if width <= TABLE_QUBITS:
        fast_phase(real, imag, table, <double*>factors, width)
        return
    memcpy(own, factors, top * sizeof(double complex))
    own[top] = factors[width]
    diagonal(real, imag, table, own, top, links)
    own[top] = own[top] * factors[top]
    for qubit in range(width):
        own[qubit] = own[qubit] * links[top, qubit]
    diagonal(real + half, imag + half, table, own, top, links)


cdef tuple factorize(const Py_ssize_t[:, ::1] gates, const double[::1] angles, shape):
    # Each stage's Ry gates as (cos, sin), and the links of the diagonal that follows them.
    cdef double complex[:, ::1] u = np.ones(shape, complex), v = np.zeros(shape, complex)
    cdef double complex[:, :, ::1] links = np.ones((*shape, shape[1]), complex)
    cdef double[:, :, ::1] turns = np.empty((*shape, 2))
    cdef double complex a, b, c, d
    for gate in range(gates.shape[0]):
        stage, kind, high, low = gates[gate, 0], gates[gate, 1], gates[gate, 2], gates[gate, 3]
        angle = angles[gates[gate, 4]] if gates[gate, 4] >= 0 else 0.0
        if kind == CZ:
            links[stage, high, low] = -links[stage, high, low]
        elif kind == RZZ:
            a = cos(angle) + 1j * sin(angle)
            links[stage, high, low] = links[stage, high, low] / (a * a)
            links[stage, high, high] = links[stage, high, high] * a
            links[stage, low, low] = links[stage, low, low] * a
        else:
            # Up to a global phase, the gate is [[a, −b*], [b, a*]].
            a, b = cos(angle / 2), sin(angle / 2)
            if kind == RX:
                b = -1j * b
            elif kind == RZ:
                a, b = a - 1j * b, 0
            elif kind != RY:
                a, b = -1j * sqrt(0.5 * (kind == H)), -1j * sqrt(1 - 0.5 * (kind == H))
            c, d = u[stage, high], v[stage, high]
            u[stage, high], v[stage, high] = a * c - b.conjugate() * d, b * c + a.conjugate() * d
    for stage in range(u.shape[0]):
        for high in range(u.shape[1]):
            turns[stage, high, 0], turns[stage, high, 1] = abs(u[stage, high]), abs(v[stage, high])
            a = u[stage, high] / turns[stage, high, 0] if turns[stage, high, 0] > 1e-100 else 1
            b = v[stage, high] / turns[stage, high, 1] if turns[stage, high, 1] > 1e-100 else 1
            links[stage, high, high] = links[stage, high, high] * b / a
            if stage:
                links[stage - 1, high, high] = links[stage - 1, high, high] / (a * b)
    return turns, links


def final_probabilities(gates, angles, Py_ssize_t stages, Py_ssize_t width):
    """Of each string. A row of ``gates`` is its stage, kind, high and low qubit, and angle."""
    cdef double[:, :, ::1] turns
    cdef double complex[:, :, ::1] links
    turns, links = factorize(gates, angles, (stages, width))
    cdef double[::1] real = np.empty(1ULL << width), imag = np.zeros(1ULL << width)
    cdef double complex[::1] ones = np.ones(width + 1, complex)
    cdef double[2 * TABLE] table
    real[0] = 1
    for qubit in range(width):
        size, c, s = <Py_ssize_t>1 << qubit, turns[0, qubit, 0], turns[0, qubit, 1]
        for x in range(size):
            real[x], real[size + x] = c * real[x], s * real[x]
    # A diagonal after the last mixer cannot change what is measured.
    for stage in range(stages - 1):
        PyErr_CheckSignals()
        with nogil:
            for x in range(2 * TABLE):
                table[x] = x < TABLE
            for qubit in range(min(width, TABLE_QUBITS)):
                upper = &table[1 << qubit]
                fast_phase(upper, upper + TABLE, table, <double*>&links[stage, qubit, 0], qubit)
            diagonal(&real[0], &imag[0], table, &ones[0], width, links[stage])
            mix(&real[0], width, turns[stage + 1])
            mix(&imag[0], width, turns[stage + 1])
    for x in range(real.shape[0]):
        real[x] = real[x] * real[x] + imag[x] * imag[x]
    return real.base


cdef void bond_two "bond_two"(
    double* m, double* work, uint8_t* line, Py_ssize_t count, bint rescales
) noexcept nogil:
    # One site whose bonds have dimension 2. `work` is a block of draws, then the bond vectors.
    cdef bint bit
    m0, m1, m2, m3, m4, m5, m6, m7 = m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7]
    first, second = work + BLOCK, work + 2 * BLOCK
    for shot in range(count):
        u, v = first[shot], second[shot]
        u0, v0, u1, v1 = m0 * u + m1 * v, m2 * u + m3 * v, m4 * u + m5 * v, m6 * u + m7 * v
        one = u1 * u1 + v1 * v1
        bit = work[shot] * (u0 * u0 + v0 * v0 + one) < one
        first[shot], second[shot], line[shot] = u1 if bit else u0, v1 if bit else v0, bit
    for shot in range(count * rescales):
        scale = 1 / (fabs(first[shot]) + fabs(second[shot]))
        first[shot], second[shot] = first[shot] * scale, second[shot] * scale


cdef void collapse "collapse"(
    double* branches, Py_ssize_t bond, double* work, uint8_t* line, Py_ssize_t count
) noexcept nogil:
    # Measure a site, given the bond vector for each value of its bit. `work` is as above.
    cdef double[BLOCK] zero, one
    cdef bint bit
    for shot in range(count):
        zero[shot] = one[shot] = 0
    for row in range(bond):
        if_zero, if_one = branches + row * BLOCK, branches + (bond + row) * BLOCK
        for shot in range(count):
            zero[shot] += if_zero[shot] * if_zero[shot]
            one[shot] += if_one[shot] * if_one[shot]
    for shot in range(count):
        p0, p1 = zero[shot], one[shot]
        bit = work[shot] * (p0 + p1) < p1
        scale = 1 / sqrt(p1 if bit else p0)
        zero[shot], one[shot], line[shot] = 0.0 if bit else scale, scale if bit else 0.0, bit
    for row in range(bond):
        if_zero, if_one = branches + row * BLOCK, branches + (bond + row) * BLOCK
        for shot in range(count):
            work[(row + 1) * BLOCK + shot] = zero[shot] * if_zero[shot] + one[shot] * if_one[shot]


cdef class SiteChain:
    """A real matrix product state in right-canonical form. `MpsSimulator` explains the tables."""

    cdef const Py_ssize_t[::1] order, dims, offsets
    cdef readonly double[::1] sites
    cdef Py_ssize_t widest

    def __init__(self, plan, const double[::1] angles):
        cdef const Py_ssize_t[::1] starts = plan.starts, emits = plan.emits, ranks = plan.ranks
        cdef const Py_ssize_t[:, ::1] carries = plan.carries, flips = plan.flips
        self.order, self.dims, self.offsets = plan.order, plan.dims, plan.offsets
        self.sites, self.widest = np.zeros(plan.num_bytes // 8), plan.widest
        cdef double[::1] amplitude = np.empty(plan.most_paths)
        cdef Py_ssize_t[::1] emitted = np.empty(plan.most_paths, np.intp)
        cdef double[:, ::1] rows = np.empty((self.widest, 2 * self.widest))
        # Row b is the state right of the cut given bond value b, in the orthonormal basis so far.
        cdef double[:, ::1] rest = np.eye(self.widest)
        cdef Py_ssize_t site, segment, paths, path, a, bit, j, carried, flipped, common, right
        for site in range(self.order.shape[0] - 1, -1, -1):
            # A path gives the qubit's value in each of its segments, the measured one highest.
            paths, right, amplitude[0], emitted[0] = 1, self.dims[site + 1], 1, 0
            for segment in range(starts[site], starts[site + 1]):
                c, s = cos(angles[segment] / 2), sin(angles[segment] / 2)
                for path in range(paths):
                    amplitude[paths + path] = amplitude[path] * (c if 2 * path >= paths else s)
                    amplitude[path] *= -s if 2 * path >= paths else c
                    emitted[paths + path] = emitted[path] ^ emits[segment]
                paths *= 2
            for a in range(1 << ranks[site]):
                carried = flipped = 0
                for bit in range(ranks[site]):
                    carried ^= carries[site, bit] * (a >> bit & 1)
                    flipped ^= flips[site, bit] * (a >> bit & 1)
                memset(&rows[a, 0], 0, 2 * right * sizeof(double))
                for path in range(paths):
                    weight, common = amplitude[path], path & flipped
                    while common:
                        weight, common = -weight, common & (common - 1)
                    half = &rows[a, right if 2 * path >= paths else 0]
                    for j in range(right):
                        half[j] += weight * rest[carried ^ emitted[path], j]
            self.orthonormalize(site, 1 << ranks[site], rows, rest)
            PyErr_CheckSignals()

    cdef void orthonormalize(
        self, Py_ssize_t site, Py_ssize_t count, double[:, ::1] rows, double[:, ::1] rest
    ) noexcept nogil:
        # Gram-Schmidt, whose second pass removes the rounding of the first.
        cdef Py_ssize_t a, earlier, j, left = self.dims[site], size = 2 * self.dims[site + 1]
        for a in range(count):
            memset(&rest[a, 0], 0, left * sizeof(double))
            for earlier in range(2 * a):
                overlap = dot(&rows[a, 0], &rows[earlier % a, 0], size)
                for j in range(size):
                    rows[a, j] -= overlap * rows[earlier % a, j]
                rest[a, earlier % a] += overlap
            rest[a, a] = sqrt(dot(&rows[a, 0], &rows[a, 0], size))
            # Rows start at length 1 or less, so what is left below this is rounding error.
            scale = 1 / rest[a, a] if rest[a, a] > 1e-14 else 0.0
            for j in range(size):
                rows[a, j] *= scale
                self.sites[self.offsets[site] + j * left + a] = rows[a, j]

    def draw(
        self, Py_ssize_t first_site, const double[:, ::1] bonds, const Py_ssize_t[::1] drawn,
        uint64_t seed, uint8_t[:, ::1] bits,
    ):
        """Draw the sites from the first on. Shot s arrives with the vector ``bonds[drawn[s]]``."""
        cdef double[:, ::1] work = np.empty((1 + 3 * self.widest, BLOCK))
        cdef double* branches = &work[1 + self.widest, 0]
        cdef Py_ssize_t start, site, row, shot, shots = bits.shape[1]
        cdef int count, left, both, stride = BLOCK
        cdef double one = 1, zero = 0
        for start in range(0, shots, BLOCK):
            PyErr_CheckSignals()
            with nogil:
                count = <int>min(BLOCK, shots - start)
                for row in range(bonds.shape[1]):
                    for shot in range(count):
                        work[1 + row, shot] = bonds[drawn[start + shot], row]
                for site in range(first_site, self.order.shape[0]):
                    matrix, line = &self.sites[self.offsets[site]], &bits[self.order[site], start]
                    fast_uniforms(&work[0, 0], count, seed, site * shots + start)
                    if self.widest == 2:
                        # A site shrinks a vector by 2⁻²⁶ at most, so sixteen cannot underflow.
                        fast_bond_two(matrix, &work[0, 0], line, count, site % 16 == 15)
                        continue
                    left, both = <int>self.dims[site], <int>(2 * self.dims[site + 1])
                    dgemm(
                        "N", "N", &count, &both, &left, &one, &work[1, 0], &stride, matrix, &left,
                        &zero, branches, &stride,
                    )
                    fast_collapse(branches, both // 2, &work[0, 0], line, count)


cdef inline double dot(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef double total = 0
    for index in range(size):
        total += a[index] * b[index]
    return total


cdef class DickeRows:
    """Dicke circuits on rows that share no qubit. A sign is −1 where a row counts the zero."""

    cdef readonly object qubits, signs, is_exact
    cdef readonly Py_ssize_t num_angles
    cdef Py_ssize_t[::1] starts, sizes, least, most, places, negated
    cdef Py_ssize_t size

    def __init__(self, counts):
        table = np.array([(len(c.qubits), c.least, c.most) for c in counts], np.intp).T.copy()
        self.sizes, self.least, self.most = table
        self.starts, self.size = table[0].cumsum() - table[0], max(table[0] * (table[2] + 1))
        self.places = self.qubits = np.array([q for c in counts for q in c.qubits], np.intp)
        self.negated = np.array([q in c.negated for c in counts for q in c.qubits], np.intp)
        self.signs = 1.0 - 2 * self.negated.base
        self.is_exact = (table[1] == table[2]).repeat(table[0])
        self.num_angles = sum([count.num_angles for count in counts])

    def shared(self, values):
        """For each bit, what the values of its row have in common."""
        means = np.add.reduceat(self.signs * values, self.starts) / self.sizes
        return self.signs * means.repeat(self.sizes)

    def draw(self, const double[::1] angles, uint64_t seed, uint8_t[:, ::1] bits):
        """Fill the rows' qubits. Nothing interferes, so each rotation is a biased coin."""
        cdef Py_ssize_t is_one, shots = bits.shape[1], angle = 0, drawn = 0
        cdef Py_ssize_t[::1] left = np.empty(shots, np.intp)
        cdef double[::1] draws = np.empty(shots), chance = np.empty(self.size)
        with nogil:
            for row in range(self.starts.shape[0]):
                start, size = self.starts[row], self.sizes[row]
                least, most = self.least[row], self.most[row]
                left[:] = least
                for count in range(least, most):
                    further = sin(angles[angle] / 2) ** 2
                    fast_uniforms(&draws[0], shots, seed, drawn)
                    for shot in range(shots):
                        left[shot] += (left[shot] == count) & (draws[shot] < further)
                    angle, drawn = angle + 1, drawn + shots
                for place in range(size - 1, -1, -1):
                    for count in range(most + 1):
                        chance[count] = count > 0
                    for count in range(max(1, least - (size - 1 - place)), min(most, place) + 1):
                        chance[count] = cos(angles[angle]) ** 2
                        angle += 1
                    line = &bits[self.places[start + place], 0]
                    negated = <uint8_t>self.negated[start + place]
                    fast_uniforms(&draws[0], shots, seed, drawn)
                    for shot in range(shots):
                        is_one = draws[shot] < chance[left[shot]]
                        left[shot] -= is_one
                        line[shot] = <uint8_t>(is_one ^ negated)
                    drawn += shots

    def spread(self, const double[::1] logs, bint with_angles=True):
        """The gate angles that weigh each string by Π exp(logs), and each bit's mean.

        With e(m, l) the elementary symmetric polynomial of degree l in the first m weights, bit m
        takes one of l ones with probability w·e(m−1, l−1) / e(m, l). Only ratios of these are
        kept, which cannot overflow.
        """
        cdef double[::1] gates = np.empty(self.num_angles), means = np.empty(logs.shape[0])
        cdef double[:, ::1] work = np.empty((4, self.size))
        # ratio[l] is e(m, l) / e(m, l − 1), and odds[l] is P(more than l ones) / P(just l).
        ratio, odds, chance, takes = &work[0, 0], &work[1, 0], &work[2, 0], &work[3, 0]
        cdef Py_ssize_t row, start, size, least, most, count, place, angle = 0
        for row in range(self.starts.shape[0]):
            start, size = self.starts[row], self.sizes[row]
            least, most = self.least[row], self.most[row]
            for count in range(most + 1):
                ratio[count] = odds[count] = chance[count] = 0
            ratio[0], chance[least] = INFINITY, 1
            for place in range(size):
                weight = exp(logs[start + place] * (1 - 2 * self.negated[start + place]))
                for count in range(min(most, place + 1), 0, -1):
                    takes[count * size + place] = weight / (ratio[count] + weight)
                    ratio[count] = (ratio[count] + weight) / (1 + weight / ratio[count - 1])
            for count in range(most - 1, least - 1, -1):
                odds[count] = min(ratio[count + 1] * (1 + odds[count + 1]), 1e100)
            for count in range(least, most):
                chance[count + 1] = chance[count] * odds[count] / (1 + odds[count])
                chance[count] /= 1 + odds[count]
                gates[angle] = 2 * atan(sqrt(odds[count]))
                angle += 1
            for place in range(size - 1, -1, -1):
                mean = 0.0
                for count in range(1, min(most, place + 1) + 1):
                    taken = chance[count] * takes[count * size + place]
                    chance[count] -= taken
                    chance[count - 1] += taken
                    mean += taken
                    if with_angles and least - (size - 1 - place) <= count <= place:
                        gates[angle] = acos(sqrt(takes[count * size + place]))
                        angle += 1
                mean = min(max(mean, 0.0), 1.0)
                means[start + place] = 1 - mean if self.negated[start + place] else mean
        return gates.base, means.base
