"""The built-in simulators against Qiskit's Statevector, and against Aer where that is too wide."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import QAOAAnsatz, n_local, qaoa_ansatz, real_amplitudes
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from scipy.stats import binom

from qiskit_mbo import AnsatzSampler, InputError
from qiskit_mbo.sampling import ry_ansatz
from qiskit_mbo.sampling.circuits.ansatzes import QaoaAnsatz
from qiskit_mbo.sampling.circuits.gates import read_gates, remembered_gates
from qiskit_mbo.sampling.simulators.ansatz_sampler import (
    MpsSimulator,
    StatevectorSimulator,
    plan_mps,
    recognize,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SHOTS = 50_000
# Multiples of π/2 give product states and bonds that are not of full rank.
ANGLES = st.floats(-7, 7) | st.sampled_from([0.0, np.pi / 2, np.pi, -np.pi])


def assert_counts_follow(counts, probabilities, shots):
    """Each count is inside the range that a binomial leaves once in 10⁹ draws."""
    low, high = binom.interval(1 - 1e-9, shots, np.clip(probabilities, 0, 1))
    assert np.all((low <= counts) & (counts <= high))


def assert_same_state(bits, circuit):
    states = (1 << np.arange(len(bits))) @ bits
    counts = np.bincount(states, minlength=2 ** len(bits))
    assert_counts_follow(counts, Statevector(circuit).probabilities(), bits.shape[1])


def simulate(build, circuit):
    gates = read_gates(circuit)
    bits = np.empty((circuit.num_qubits, SHOTS), dtype=np.uint8)
    build(gates).sample(np.array(gates.angles, dtype=float), 0, bits)
    return bits


def sample(circuit, values=None, shots=SHOTS):
    pub = circuit.measure_all(inplace=False), values
    (result,) = AnsatzSampler(seed=0).run([pub], shots=shots).result()
    return result.data.meas.to_bool_array(order="little").T


def random_angles(circuit, spread=np.pi):
    return np.random.default_rng(0).uniform(-spread, spread, circuit.num_parameters)


@st.composite
def circuits(draw, names):
    width = draw(st.integers(2, 7))
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.ry(draw(ANGLES), qubit)
    for _ in range(draw(st.integers(0, 24))):
        name = draw(st.sampled_from(names))
        qubits = draw(st.permutations(range(width)))[: 2 if name in ("cz", "rzz") else 1]
        getattr(circuit, name)(*([draw(ANGLES)] if name.startswith("r") else []), *qubits)
    for qubit in range(width):
        circuit.ry(draw(ANGLES), qubit)
    return circuit


@pytest.mark.parametrize("build", [StatevectorSimulator, plan_mps])
@given(circuit=circuits(["ry", "cz"]))
def test_ry_cz_circuits_match_statevector(build, circuit):
    assert_same_state(simulate(build, circuit), circuit)


@given(circuit=circuits(["rx", "ry", "rz", "h", "x", "rzz", "cz"]))
def test_phased_circuits_match_statevector(circuit):
    assert_same_state(simulate(StatevectorSimulator, circuit), circuit)


@pytest.mark.parametrize("entanglement", ["full", "linear", "circular", "pairwise", "sca"])
@pytest.mark.parametrize("reps", [0, 1, 3])
def test_n_local_is_recognized(entanglement, reps):
    circuit = n_local(6, "ry", "cz", entanglement, reps=reps, insert_barriers=True)
    values = random_angles(circuit)
    bound = circuit.assign_parameters(values)
    assert isinstance(recognize(circuit).simulator, StatevectorSimulator | MpsSimulator)
    assert_same_state(sample(circuit, values), bound)
    assert_same_state(simulate(plan_mps, bound), bound)


@pytest.mark.parametrize("entanglement", ["full", "linear"])
def test_ry_ansatz_is_qiskits_n_local(entanglement):
    ours, theirs = ry_ansatz(5, 2, entanglement), n_local(5, "ry", "cz", entanglement, reps=2)
    values = random_angles(ours)
    assert Statevector(ours.assign_parameters(values)) == Statevector(
        theirs.assign_parameters(values)
    )


def test_real_amplitudes_is_sampled_exactly():
    circuit = real_amplitudes(5, reps=2)
    values = random_angles(circuit)
    assert_same_state(sample(circuit, values, 10_000), circuit.assign_parameters(values))


def test_wrapped_gates_are_opened_on_their_own_qubits():
    inner = ry_ansatz(3, 2)
    circuit = QuantumCircuit(4)
    circuit.append(inner.assign_parameters(random_angles(inner)).to_gate(), [3, 0, 2])
    assert recognize(circuit) is not None
    assert_same_state(sample(circuit), circuit)


@pytest.mark.parametrize("shots", [1, 9, 40])
def test_a_table_of_the_first_qubits_hands_over_to_the_rest(shots):
    circuit = ry_ansatz(6, 2)
    values, rng = random_angles(circuit), np.random.default_rng(0)
    chain = plan_mps(read_gates(circuit))
    draws = np.empty((4000, 6, shots), dtype=np.uint8)
    for bits in draws:
        chain.sample(values, int(rng.integers(2**63)), bits)
    assert_same_state(np.hstack(draws), circuit.assign_parameters(values))


def aer_parities(circuit, groups):
    """The exact chance that each group of qubits has an odd number of ones."""
    circuit = circuit.copy()
    for label, group in enumerate(groups):
        circuit.save_expectation_value(Pauli("Z" * len(group)), group, label=str(label))
    data = AerSimulator(method="matrix_product_state").run(circuit, shots=1).result().data()
    return np.array([(1 - data[str(label)]) / 2 for label in range(len(groups))])


@pytest.mark.parametrize(
    ("width", "reps", "entanglement"),
    [
        (36, 3, "full"),
        (60, 1, "full"),
        (130, 1, "linear"),
        (70, 4, "linear"),
        (40, 2, [(k, (k + 1) % 40) for k in range(40)]),
    ],
    ids=["full-3", "full-1", "linear-1", "linear-4", "ring"],
)
def test_wide_marginals_and_pair_correlations_match_aer(width, reps, entanglement):
    ansatz = ry_ansatz(width, reps, entanglement)
    # Small angles keep the correlations of an all-pairs circuit from averaging out.
    circuit = ansatz.assign_parameters(random_angles(ansatz, 0.4 if entanglement == "full" else 3))
    groups = [[q] for q in range(width)] + [[q, q + 1] for q in range(width - 1)]
    groups += [[q, width - 1 - q] for q in range(0, width // 2, 4)]
    bits = sample(circuit)
    odd = np.array([np.logical_xor.reduce(bits[group]).sum() for group in groups])
    assert_counts_follow(odd, aer_parities(circuit, groups), SHOTS)


def test_a_chain_in_scrambled_order_is_straightened():
    order = np.random.default_rng(0).permutation(80)
    chain = ry_ansatz(80, 2, "linear")
    chain = chain.assign_parameters(random_angles(chain))
    scrambled = QuantumCircuit(80).compose(chain, order.tolist())
    assert isinstance(recognize(scrambled).simulator, MpsSimulator)
    bits = sample(scrambled)[order]
    expected = aer_parities(chain, [[q, q + 1] for q in range(79)])
    assert_counts_follow((bits[:-1] ^ bits[1:]).sum(axis=1), expected, SHOTS)


@pytest.mark.parametrize("reps", [1, 2])
def test_thousands_of_even_bits_do_not_underflow(reps):
    # Ry(0) leaves a graph state, in which every string is equally likely.
    values = np.r_[np.full(2500, np.pi / 2), np.zeros(2500 * reps)]
    bits = sample(ry_ansatz(2500, reps, "linear"), values, 400)
    assert_counts_follow(bits.sum(axis=1), 0.5, 400)


def test_a_long_circuit_is_read_once_and_again_after_an_edit():
    circuit = ry_ansatz(110, 1)
    first = remembered_gates(circuit)
    assert remembered_gates(circuit) is first
    circuit.data[200] = circuit.data[200].replace(qubits=circuit.qubits[-2:])
    assert remembered_gates(circuit) == read_gates(circuit)
    assert read_gates(circuit) != first


def test_a_gate_of_the_users_own_that_is_named_cz_is_not_taken_for_one():
    flips = QuantumCircuit(2, name="cz")
    flips.ry(np.pi, [0, 1])
    circuit = ry_ansatz(210, 1)
    circuit.append(flips.to_gate(), [0, 1])
    assert sample(circuit, np.zeros(420), 5).sum(axis=1).tolist() == [5, 5] + [0] * 208


def ising(width):
    rng = np.random.default_rng(0)
    pairs = list(combinations(range(width), 2))
    fields, couplings = rng.normal(size=width), rng.normal(size=len(pairs))
    terms = [("Z", [qubit], field) for qubit, field in enumerate(fields)]
    terms += [("ZZ", pair, coupling) for pair, coupling in zip(pairs, couplings, strict=True)]
    return SparsePauliOp.from_sparse_list(terms, width), pairs, fields, couplings


@pytest.mark.parametrize("width", [2, 5, 13])
def test_qiskits_qaoa_takes_the_fast_path(width):
    circuit = qaoa_ansatz(ising(width)[0], reps=2)
    values = random_angles(circuit, 0.4)
    assert isinstance(recognize(circuit).simulator, StatevectorSimulator)
    assert_same_state(sample(circuit, values), circuit.assign_parameters(values))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_circuit_of_the_stock_qaoa_solvers_takes_the_fast_path():
    operator = ising(4)[0]
    circuit, values = QAOAAnsatz(operator, reps=2), [0.3, -0.2, 0.5, 0.1]
    assert isinstance(recognize(circuit).simulator, StatevectorSimulator)
    assert_same_state(sample(circuit, values), qaoa_ansatz(operator, 2).assign_parameters(values))


@pytest.mark.parametrize("mixer", [None, SparsePauliOp(["XXII", "IIYY"])], ids=["x", "own"])
def test_qaoa_with_open_coefficients_is_qiskits_qaoa(mixer):
    operator, pairs, fields, couplings = ising(4)
    start = QuantumCircuit(4)
    start.ry(0.7, range(4))
    ours = QaoaAnsatz(4, pairs, 2, mixer, start)
    theirs = qaoa_ansatz(operator, 2, initial_state=start, mixer_operator=mixer)
    angles = random_angles(theirs)
    bound = ours.circuit.assign_parameters(ours.values(angles, fields, couplings))
    assert Statevector(bound).equiv(Statevector(theirs.assign_parameters(angles)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ry_ansatz(0, 1), "num_qubits"),
        (lambda: ry_ansatz(3, -1), "reps"),
        (lambda: ry_ansatz(3, 1, "ring"), "'full', 'linear'"),
        (lambda: ry_ansatz(3, 1, [(0, 3)]), r"\(0, 3\)"),
        (lambda: ry_ansatz(3, 1, [(0, 1), (2,)]), "pairs"),
        (lambda: QaoaAnsatz(3, [], 1, mixer=QuantumCircuit(3, 1)), "mixer must not have classical"),
    ],
)
def test_a_wrong_circuit_setting_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
