"""``compile``: running each inner loop once, so that Numba stores it."""

from argparse import Namespace

from qiskit_optimization import QuadraticProgram

from qiskit_mbo.algorithms import DecompositionOptimizer, SlackCyclingOptimizer
from qiskit_mbo.cli.terminal import EXIT_ANSWER, note
from qiskit_mbo.settlement import generate_batch


def compile_kernels(arguments: Namespace) -> int:
    note("Compiling. The first time, this takes a minute or two.")
    mixed = QuadraticProgram()
    mixed.binary_var_list(24)
    mixed.continuous_var_list(3, upperbound=1, name="y")
    mixed.minimize(linear=[-1] * 27, quadratic={(24, 25): 1, (0, 26): 1, (0, 24): 1})
    mixed.linear_constraint(dict.fromkeys(range(4), 1), "==", 2)
    mixed.linear_constraint({index: index for index in range(26)}, "<=", 99)
    SlackCyclingOptimizer(restarts=0, presolve=False).solve(mixed)
    inner = SlackCyclingOptimizer(maxiter=2)
    for size, max_qubits, rules in ((5, 8, False), (40, 30, False), (40, 40, True)):
        generate_batch(size, seed=0, rules=rules).solve(
            DecompositionOptimizer(inner, max_qubits=max_qubits, workers=1)
        )
    return EXIT_ANSWER
