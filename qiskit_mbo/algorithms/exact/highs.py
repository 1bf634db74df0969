"""HiGHS as an exact reference."""

from qiskit_mbo.algorithms.exact.linearization import obstacle
from qiskit_mbo.algorithms.exact.reference import ExactOptimizer, ExactResult
from qiskit_mbo.algorithms.exact.search import search


class HighsResult(ExactResult):
    """The answer of :class:`HighsOptimizer`. Without a feasible point, ``x`` is ``None``.

    The status is then ``INFEASIBLE`` if that is proven, and else ``FAILURE``.

    Attributes:
        bound: No point has a better objective than this. Infinite if nothing is known.
        stop_reason: ``"optimal"``, ``"infeasible"`` (proven), ``"time_limit"``, ``"interrupted"``,
            or ``"precision"`` when floating point did not suffice for a proof.
        seconds: The time the solve took.
    """

    #: :meta private:
    solver = "HiGHS"


class HighsOptimizer(ExactOptimizer):
    """Solves a program classically with HiGHS, to a gap of zero.

    It takes linear models, products that hold a binary, and convex quadratic objectives when all
    variables are continuous. Every answer is checked against the program itself, so a row of whole
    numbers is never broken by even one unit. Ctrl-C returns the best point so far.

    Args:
        time_limit: Seconds, after which the best point so far is returned.
        seed: Seeds HiGHS, which may change its choice among equally good points.

    >>> from qiskit_optimization import QuadraticProgram
    >>> program = QuadraticProgram()
    >>> _ = program.binary_var_list(3)
    >>> program.maximize(linear=[3, 4, 2])
    >>> _ = program.linear_constraint([2, 3.5, 1.5], "<=", 5)
    >>> result = HighsOptimizer().solve(program)
    >>> result.x.tolist(), result.fval, result.proven_optimal
    ([0.0, 1.0, 1.0], 6.0, True)
    """

    _result = HighsResult
    _obstacle = staticmethod(obstacle)
    _search = staticmethod(search)
