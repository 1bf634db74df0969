"""What runs the jobs, what it can say about them later, and which of its failures may pass."""

import copy
import math
import re
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BasePrimitiveJob, BaseSamplerV2, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPub, SamplerPubLike
from qiskit.providers import BackendV2, JobError, JobTimeoutError
from qiskit.providers.exceptions import QiskitBackendNotFoundError

from qiskit_mbo._upstream import instance_of
from qiskit_mbo.sampling.devices.backends import is_ideal, is_remote, is_simulated, resolve_backend
from qiskit_mbo.sampling.devices.job_log import BudgetExhausted
from qiskit_mbo.sampling.jobs import BlockingSampler
from qiskit_mbo.sampling.simulators.ansatz_sampler import AnsatzSampler, is_plain_builtin

# A job that failed validation, was refused, or whose session has closed would fail again.
_LASTING = re.compile(
    r"Error code:? (100[2357]|15\d\d|1217)\b|\b(?!408|429)4\d\d Client Error"
    r"|session (is|has been) closed",
    re.IGNORECASE,
)
# Runtime stops any job after three hours.
_LONGEST_JOB = 10_800


def may_pass(error: BaseException) -> bool:
    """Whether the same job could succeed at another try."""
    from qiskit_ibm_runtime import exceptions as runtime

    lasting = (
        BudgetExhausted,
        NotImplementedError,
        RecursionError,
        runtime.RuntimeInvalidStateError,  # Someone cancelled the job.
        runtime.RuntimeJobMaxTimeoutError,
        runtime.RuntimeProgramNotFound,
    )
    if isinstance(error, lasting) or _LASTING.search(str(error)):
        return False
    # Runtime looks the backend up for each job, and finds none if that request is dropped.
    if lost_contact(error) or isinstance(error, QiskitBackendNotFoundError):
        return True
    passing = (JobError, RuntimeError, runtime.IBMRuntimeError, runtime.IBMApiError)
    return isinstance(error, passing) and http_status(error) is None


def lost_contact(error: BaseException) -> bool:
    """Whether a request got no answer, or one that says to ask again."""
    code = http_status(error)
    if code is None:
        return isinstance(error, OSError | JobTimeoutError)
    return not 400 <= code < 500 or code in (408, 429)


def http_status(error: BaseException) -> int | None:
    from qiskit_ibm_runtime.api.exceptions import RequestsApiError

    # Runtime wraps the error of a request in one of its own, which has only the text.
    chain = error, error.__context__
    return next((each.status_code for each in chain if isinstance(each, RequestsApiError)), None)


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
        if not isinstance(each, int) and isinstance(rounds, int):
            each = math.ceil(shots / rounds)
        elif not isinstance(each, int):
            each = max(64, math.ceil(shots / 32))
        return each * (rounds if isinstance(rounds, int) else math.ceil(shots / each))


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
        from qiskit_ibm_runtime.transpiler.passes.basis.fold_rzz_angle import (
            convert_to_rzz_valid_pub,
        )

        if "rzz" not in pub.circuit.count_ops():
            return pub
        # The conversion adds to the values that it is given, so it gets a copy.
        values = pub.parameter_values.as_array(pub.circuit.parameters)
        return convert_to_rzz_valid_pub(self.sampler, (pub.circuit, values, pub.shots))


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
