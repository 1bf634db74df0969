"""The built-in sampler, which gives Aer the circuits that our own simulators do not know."""

from collections.abc import Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.primitives import BaseSamplerV2, BitArray, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager, generate_preset_pass_manager

from qiskit_mbo._input_error import InputError, check_count
from qiskit_mbo._types import Bits
from qiskit_mbo.sampling import jobs
from qiskit_mbo.sampling.circuits.gates import require_finite, uses_of
from qiskit_mbo.sampling.simulators.exact import recognize

_CLIFFORD = frozenset({"id", "x", "y", "z", "h", "s", "sdg", "sx", "cx", "cy", "cz", "swap"})
_NOT_GATES = frozenset({"measure", "reset", "barrier", "delay"})
# Each is a sum of two product operators, so it can at most double a bond.
_DOUBLING = frozenset({"cx", "cy", "cz", "cp", "ecr", "rxx", "ryy", "rzz"})
_BASIS = sorted(_CLIFFORD | _DOUBLING - {"ecr"} | {"u", "p", "rx", "ry", "rz", "t", "tdg"})
_ALWAYS_STATEVECTOR = 20


# qiskit-optimization takes any other class for hardware, and warns that it needs a pass manager.
class AnsatzSampler(jobs.BlockingSampler, StatevectorSampler):  # type: ignore[misc]
    """An exact, noise-free `BaseSamplerV2` that is fast on variational circuits.

    It looks at the gates. Ry/CZ circuits run as a statevector when narrow and as an exact
    matrix product state otherwise. QAOA circuits and those that keep counting rows have their own
    simulators, and everything else goes to Aer. Nothing is approximated: a circuit that is too
    large for the memory gets an `InputError` instead.

    Args:
        default_shots: The shots of a pub when neither it nor the call gives a number.
        seed: Starts the sampler's random stream. Each call continues that stream, so it has
            fresh shot noise, and two samplers with one seed give the same sequence of results.

    Example:
        >>> from math import pi
        >>> from qiskit_mbo.sampling import ry_ansatz
        >>> circuit = ry_ansatz(3, reps=0)
        >>> circuit.measure_all()
        >>> job = AnsatzSampler(seed=1).run([(circuit, [pi, 0, 0])], shots=100)
        >>> job.result()[0].data.meas.get_counts()
        {'001': 100}
    """

    def __init__(
        self, default_shots: int = 1024, seed: int | np.random.Generator | None = None
    ) -> None:
        check_count("default_shots", default_shots, 1, required=True)
        if not isinstance(seed, np.random.Generator):
            check_count("seed", seed, 0)
        super().__init__(default_shots=int(default_shots), seed=seed)
        self._rng = np.random.default_rng(seed)

    def _draw(self, pub: SamplerPub) -> Iterator[Bits]:
        circuit, shots = pub.circuit, jobs.shots_of(pub)
        if not circuit.cregs:
            raise InputError(
                f"The circuit {circuit.name!r} has no classical register to hold its shots. "
                "Call measure_all() on it."
            )
        if exact := recognize(circuit):
            for values in jobs.values_of(pub):
                bits = exact.sample(values, shots, self._rng)
                yield jobs.as_clbits(bits, exact.measured, circuit.num_clbits)
            return
        from qiskit_aer import AerSimulator

        require_finite(jobs.values_of(pub))
        unroll = unroller()
        # Some gates, such as the evolution under a matrix, can be unrolled only once bound.
        for bound in map(unroll.run, pub.parameter_values.bind_all(circuit).flat):
            yield run_on_aer(AerSimulator(method=aer_method(bound)), bound, shots, self._rng)


_BUILTIN_RUN = AnsatzSampler.run


def is_plain_builtin(sampler: BaseSamplerV2) -> bool:
    """Whether `sampler` is an `AnsatzSampler` whose `run` nobody has replaced."""
    run = getattr(sampler.run, "__func__", None)
    return isinstance(sampler, AnsatzSampler) and run is _BUILTIN_RUN


def run_on_aer(
    aer: BackendV2, circuit: QuantumCircuit, shots: int, rng: np.random.Generator, **options: str
) -> Bits:
    """The (clbits, shots) array of a bound circuit."""
    seed = int(rng.integers(2**62))
    result = aer.run(circuit, shots=shots, memory=True, seed_simulator=seed, **options).result()
    if not result.success:
        raise InputError(f"Aer cannot run the circuit {circuit.name!r}: {result.status}")
    array = BitArray.from_samples(result.data(0).get("memory") or [0] * shots, circuit.num_clbits)
    return array.to_bool_array("little").T.astype(np.uint8)


def unroller() -> PassManager:
    """A pass manager that does nothing but unroll gates to ones that all of Aer's methods know."""
    return generate_preset_pass_manager(0, basis_gates=_BASIS + sorted(CONTROL_FLOW_OP_NAMES))


def aer_method(circuit: QuantumCircuit, *, is_noisy: bool = False) -> str:
    """Choose Aer's method by how entangling the gates are, or refuse if none fits in memory."""
    if not is_noisy and circuit.num_qubits <= _ALWAYS_STATEVECTOR:
        return "statevector"
    if not is_noisy and set(circuit.count_ops()) <= _CLIFFORD | _NOT_GATES:
        return "stabilizer"
    gates = [(name, qubits) for name, qubits in uses_of(circuit) if name != "delay"]
    # Aer leaves idle qubits out.
    width = max(1, len({qubit for _, qubits in gates for qubit in qubits}))
    doublings = np.zeros(circuit.num_qubits, dtype=np.int64)
    for name, qubits in gates:
        growth = 1 if name in _DOUBLING else width if name in CONTROL_FLOW_OP_NAMES else 2
        doublings[min(qubits, default=0) : max(qubits, default=0)] += growth
    # Aer swaps distant qubits next to each other, so any cut may have to carry the widest bond.
    rank = min(int(doublings.max()) + 1, width // 2)
    chain_bytes, vector_bytes = 32 * (width + 16) << 2 * rank, 16 << width
    jobs.require_memory(
        min(chain_bytes, vector_bytes),
        f"Simulating this circuit of {width:,} qubits exactly",
        "Use fewer qubits, fewer layers or Ry and CZ gates alone, or run it on a device.",
    )
    # A gate costs the cube of the bond dimension in a chain, and the length of a statevector.
    # Without noise a statevector also has the edge of drawing all shots from one pass.
    if jobs.fits_in_memory(vector_bytes) and width <= 3 * rank + (0 if is_noisy else 6):
        return "statevector"
    return "matrix_product_state" if jobs.fits_in_memory(chain_bytes) else "statevector"
