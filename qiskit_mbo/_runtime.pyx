"""The deadline that kernels heed while they run without the interpreter."""

import threading

from cpython.exc cimport PyErr_CheckSignals
from cpython.time cimport monotonic
from libc.math cimport INFINITY


cdef extern from "pythread.h":
    unsigned long PyThread_get_thread_ident() nogil

# Looking for Ctrl-C takes the interpreter's lock, so it is done only this often.
cdef double SIGNAL_SECONDS = 0.05


cdef class Deadline:
    """Passes after ``seconds``, or on Ctrl-C.

    Use it in a ``with`` block, whose end raises the ``KeyboardInterrupt`` that a kernel could not.
    """

    def __init__(self, double seconds=INFINITY):
        self.end = monotonic() + seconds
        self.next_signal_check = monotonic() + SIGNAL_SECONDS
        self.main_thread = threading.main_thread().ident

    def __enter__(self):
        return self

    def __exit__(self, *_):
        interrupt, self.interrupt = self.interrupt, None
        if interrupt is not None:
            raise interrupt

    def seconds_left(self):
        return 0.0 if self.is_stopped else max(0.0, self.end - monotonic())

    cdef bint passed(self) noexcept nogil:
        cdef double now = monotonic()
        if now >= self.next_signal_check and PyThread_get_thread_ident() == self.main_thread:
            self.next_signal_check = now + SIGNAL_SECONDS
            self.heed_signals()
        return self.is_stopped or now >= self.end

    cdef void heed_signals(self) noexcept with gil:
        try:
            PyErr_CheckSignals()
        except BaseException as interrupt:
            self.interrupt, self.is_stopped = interrupt, True
