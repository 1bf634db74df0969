"""What runs the jobs: backends by name, and the service behind a backend or a sampler."""

import copy
import math
import re
from collections.abc import Callable
from dataclasses import asdict
from difflib import get_close_matches
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BasePrimitiveJob, BaseSamplerV2, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2
from qiskit.providers.exceptions import QiskitBackendNotFoundError

from qiskit_mbo._upstream import instance_of
from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.jobs import BlockingSampler
from qiskit_mbo.sampling.simulators.ansatz_sampler import AnsatzSampler, is_plain_builtin

# Runtime stops any job after three hours.
_LONGEST_JOB = 10_800


def resolve_backend(backend: BackendV2 | str) -> BackendV2:
    """Find `"aer"`, a fake backend in any usual spelling, or a device of the saved account.

    >>> resolve_backend("FakeValenciaV2").name
    'fake_valencia'
    """
    if isinstance(backend, BackendV2):
        return backend
    if not isinstance(backend, str) or not backend.strip():
        raise InputError(f"backend must be a BackendV2 or the name of one, not {backend!r}.")
    if _plain(backend) in ("aer", "aersimulator"):
        from qiskit_aer import AerSimulator

        return AerSimulator()
    return _fake(backend) if _plain(backend).startswith("fake") else _device(backend.strip())


def is_remote(backend: BackendV2) -> bool:
    """Whether `backend` is one of IBM's devices."""
    from qiskit_ibm_runtime import IBMBackend

    return isinstance(backend, IBMBackend)


def is_simulated(backend: BackendV2) -> bool:
    """Whether `backend` is known to be a simulator on this computer."""
    from qiskit.providers.basic_provider import BasicSimulator
    from qiskit.providers.fake_provider import GenericBackendV2
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    return isinstance(backend, AerSimulator | BasicSimulator | FakeBackendV2 | GenericBackendV2)


def is_ideal(backend: BackendV2) -> bool:
    """Whether `backend` is a simulator without noise."""
    if not is_simulated(backend):
        return False
    if (noise := getattr(backend.options, "noise_model", None)) and not noise.is_ideal():
        return False
    rates = (each for places in backend.target.values() for each in places.values())
    return not any(getattr(properties, "error", None) for properties in rates)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower()).removesuffix("v2")


def _fake(name: str) -> BackendV2:
    from qiskit_ibm_runtime import fake_provider

    # Going by class spares loading the calibration data of every other device.
    classes = {
        _plain(spelling): found
        for class_name, found in vars(fake_provider).items()
        if isinstance(found, type) and hasattr(found, "backend_name")
        for spelling in (class_name, found.backend_name)
    }
    if _plain(name) in classes:
        return classes[_plain(name)]()
    advice = "The names are those in qiskit_ibm_runtime.fake_provider, such as 'fake_valencia'."
    if close := get_close_matches(_plain(name), classes, n=1, cutoff=0.75):
        advice = f"Did you mean {classes[close[0]].backend_name!r}?"
    raise InputError(f"There is no fake backend named {name!r}. {advice}")


def _device(name: str) -> BackendV2:
    import qiskit_ibm_runtime
    from qiskit_ibm_runtime.accounts import AccountNotFoundError
    from qiskit_ibm_runtime.exceptions import IBMError

    try:
        return qiskit_ibm_runtime.QiskitRuntimeService().backend(name)
    except AccountNotFoundError:
        raise InputError(
            f"The backend {name!r} is taken for an IBM device, but no account is saved. Save one "
            "with QiskitRuntimeService.save_account(), or use 'aer' or a fake backend such as "
            "'fake_valencia'."
        ) from None
    except QiskitBackendNotFoundError:
        raise InputError(f"The saved IBM Quantum account has no device named {name!r}.") from None
    except (IBMError, OSError, ValueError) as error:
        # The text of a failed login can quote the account's details, so it is left out.
        raise InputError(
            f"The device {name!r} cannot be reached with the saved IBM Quantum account "
            f"({type(error).__name__}). Check the network, and that QiskitRuntimeService() works."
        ) from None


class Service:
    """Any sampler. Its jobs are out of reach once their handles are lost.

    With `seeds`, each job runs on a copy of the sampler that has the next of them.

    Attributes:
        backend: What the sampler runs on, if that is known.
        is_far: Whether jobs run elsewhere, behind a queue.
        packs: Whether circuits side by side cost no more. Most simulators would hold one state.
        description: A few words that do not pass a simulation off as hardware.
    """

    keeps_jobs = False

    def __init__(
        self,
        sampler: BaseSamplerV2,
        backend: BackendV2 | None,
        seeds: np.random.Generator | None = None,
    ) -> None:
        self.sampler: Any = sampler
        self.backend, self._seeds = backend, seeds
        self.is_exact, self.is_aer = is_plain_builtin(sampler), _is_from(sampler, "qiskit_aer")
        self.is_far = backend is not None and not is_simulated(backend)
        self.packs = self.is_far or isinstance(sampler, BlockingSampler)
        if backend is None:
            own = type(sampler).__name__
            self.description = "built-in exact simulator" if self.is_exact else own
        elif self.is_far:
            self.description = f"{backend.name}{' (IBM Quantum device)' * is_remote(backend)}"
        else:
            kind = "ideal simulation" if is_ideal(backend) else "simulated noise"
            self.description = f"{backend.name} ({kind})"

    def submit(self, pubs: list[SamplerPub], tag: str, most_seconds: float) -> BasePrimitiveJob:
        """Start a job that carries `tag`, and that may take so many QPU seconds."""
        sampler = self.sampler
        if self._seeds is not None:
            # Runtime would take 0 for no seed.
            sampler = _seeding(sampler, self.backend)[1](int(self._seeds.integers(1, 2**31)))
        return sampler.run(pubs)

    def find(self, tag: str) -> list[Any]:
        """The jobs that carry `tag`."""
        return []

    def bills(self, tag: str) -> list[float]:
        """The QPU seconds that were billed for those jobs. There are none until all are final."""
        # Runtime's `job.usage()` gives 0 both for a pending bill and for a job that never ran.
        usages = [job.metrics().get("usage", {}) for job in self.find(tag)]
        if any(usage.get("status", "pending") == "pending" for usage in usages):
            return []
        return [float(usage.get("qpu_charge_time_seconds") or 0) for usage in usages]

    def billed_shots(self, shots: int) -> int:
        """The shots that are run when `shots` are asked for: Runtime's twirling rounds up."""
        twirling = getattr(getattr(self.sampler, "options", None), "twirling", None)
        if twirling is None or not (twirling.enable_gates or twirling.enable_measure):
            return shots
        rounds, each = twirling.num_randomizations, twirling.shots_per_randomization
        if isinstance(rounds, int):
            return rounds * (each if isinstance(each, int) else math.ceil(shots / rounds))
        each = each if isinstance(each, int) else max(64, math.ceil(shots / 32))
        return each * math.ceil(shots / each)


class RuntimeService(Service):
    """Runtime's client-side or server-side sampler, on one of IBM's devices."""

    keeps_jobs = True

    def submit(self, pubs: list[SamplerPub], tag: str, most_seconds: float) -> BasePrimitiveJob:
        twin = _with_own_options(self.sampler)
        options = twin.options
        options.environment.job_tags = [*(options.environment.job_tags or ()), tag]
        if most_seconds < _LONGEST_JOB:
            own = options.max_execution_time, getattr(options.environment, "max_execution_time", 0)
            options.max_execution_time = int(min([most_seconds, *filter(None, own)]))
        return twin.run([self._with_valid_angles(pub) for pub in pubs])

    def find(self, tag: str) -> list[Any]:
        backend = self.sampler.backend()
        return backend.service.jobs(job_tags=[tag], instance=instance_of(backend))

    def _with_valid_angles(self, pub: SamplerPub) -> SamplerPubLike:
        """A device takes rzz from 0 to π/2 only, which no transpiler can know of a parameter."""
        from qiskit_ibm_runtime.transpiler.passes.basis import fold_rzz_angle

        if "rzz" not in pub.circuit.count_ops():
            return pub
        # The conversion adds to the values that it is given, so it gets a copy.
        own = pub.circuit, pub.parameter_values.as_array(pub.circuit.parameters), pub.shots
        return fold_rzz_angle.convert_to_rzz_valid_pub(self.sampler, own)


def connect(
    sampler: BaseSamplerV2 | None, backend: BackendV2 | str | None, rng: np.random.Generator
) -> Service:
    """The service behind a sampler or a backend. `rng` seeds the simulators that are ours."""
    if backend is not None:
        return _on_backend(resolve_backend(backend), rng)
    if sampler is None or is_plain_builtin(sampler):
        return Service(AnsatzSampler(seed=rng), None)
    found = getattr(sampler, "backend", None)
    # It is a method in Runtime and a property in Qiskit. Aer gives it no public name.
    hidden = vars(sampler).values() if _is_from(sampler, "qiskit_aer") else ()
    candidates = found() if callable(found) else found, *hidden
    own = next((each for each in candidates if isinstance(each, BackendV2)), None)
    if own is not None and _is_from(sampler, "qiskit_ibm_runtime") and is_remote(own):
        return RuntimeService(sampler, own)
    # With an integer seed, each job would start the same random stream, and a trainer would chase
    # one pattern of noise. A sampler whose `run` was replaced may hold state that a copy loses.
    seed = None if "run" in vars(sampler) else _seeding(sampler, own)[0]
    seeds = np.random.default_rng(abs(int(seed))) if isinstance(seed, Integral) else None
    return Service(sampler, own, seeds)


def _on_backend(backend: BackendV2, rng: np.random.Generator) -> Service:
    from qiskit_ibm_runtime.executor_sampler import Sampler
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    from qiskit_mbo.sampling.simulators.fake_devices import FakeDeviceSampler

    if is_remote(backend):
        return RuntimeService(Sampler(mode=backend), backend)
    if getattr(backend.run, "__func__", None) is FakeBackendV2.run:
        return Service(FakeDeviceSampler(backend, rng), backend)
    seeds = rng if is_simulated(backend) else None
    return Service(BackendSamplerV2(backend=backend), backend, seeds)


def _is_from(sampler: BaseSamplerV2, package: str) -> bool:
    return any(kind.__module__.startswith(f"{package}.") for kind in type(sampler).__mro__)


def _seeding(
    sampler: Any, backend: BackendV2 | None
) -> tuple[object, Callable[[int], BaseSamplerV2]]:
    """The seed of a known simulator, and a function that copies it with another.

    A subclass may hold state that a copy would lose, so it counts as having no seed.
    """
    kind = type(sampler)
    if kind is StatevectorSampler:
        # With a generator, the parameter sets of one job differ in their noise too.
        return sampler.seed, lambda seed: kind(seed=np.random.default_rng(seed))
    if kind is BackendSamplerV2:
        own = vars(sampler.options)
        return own["seed_simulator"], lambda seed: kind(
            backend=backend, options=own | {"seed_simulator": seed}
        )
    if kind.__module__.startswith("qiskit_aer."):
        own = {"run_options": sampler.options.run_options}
        seeds = sampler.seed, *(o.get("seed_simulator") for o in asdict(sampler.options).values())
        first = next((seed for seed in seeds if seed is not None), None)
        return first, lambda seed: kind.from_backend(backend, seed=seed, options=own)
    if kind.__module__.startswith("qiskit_ibm_runtime."):
        return sampler.options.simulator.seed_simulator, partial(_with_own_options, sampler)
    return None, lambda _: sampler


def _with_own_options(sampler: Any, seed: int | None = None) -> Any:
    """A copy of Runtime's sampler in the same session or batch, whose options may be changed."""
    twin = copy.copy(sampler)
    # The server-side sampler has no setter for them.
    for name, value in vars(sampler).items():
        if value is sampler.options:
            vars(twin)[name] = copy.deepcopy(value)
    if seed:
        twin.options.simulator.seed_simulator = seed
    return twin
