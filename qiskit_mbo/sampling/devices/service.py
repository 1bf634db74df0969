"""What runs the jobs, and what it can say about them later."""

import math
from typing import Any

from qiskit.primitives import BaseSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo._upstream import instance_of
from qiskit_mbo.sampling.devices.backends import is_remote
from qiskit_mbo.sampling.devices.reseeding import backend_of, with_own_options

# Runtime stops any job after three hours.
_LONGEST_JOB = 10_800


class Service:
    """Any sampler. Its jobs are out of reach once their handles are lost."""

    keeps_jobs = False

    def __init__(self, sampler: BaseSamplerV2) -> None:
        self.sampler: Any = sampler

    def submit(self, pubs: list[SamplerPub], tag: str, most_seconds: float) -> Any:
        """Start a job that carries `tag`, and that may take so many QPU seconds."""
        return self.sampler.run(pubs)

    def find(self, tag: str) -> list[Any]:
        """The jobs that carry `tag`."""
        return []

    def usage(self, job: Any) -> float | None:
        """The QPU seconds that were billed for `job`, or `None` while the bill is pending."""
        return None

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

    def submit(self, pubs: list[SamplerPub], tag: str, most_seconds: float) -> Any:
        twin = with_own_options(self.sampler)
        options = twin.options
        options.environment.job_tags = [*(options.environment.job_tags or ()), tag]
        if most_seconds < _LONGEST_JOB:
            own = options.max_execution_time, getattr(options.environment, "max_execution_time", 0)
            options.max_execution_time = int(min([most_seconds, *filter(None, own)]))
        return twin.run([self._with_valid_angles(pub) for pub in pubs])

    def find(self, tag: str) -> list[Any]:
        backend = self.sampler.backend()
        return backend.service.jobs(job_tags=[tag], instance=instance_of(backend))

    def usage(self, job: Any) -> float | None:
        # `job.usage()` gives 0 both for a pending bill and for a job that never ran.
        usage = job.metrics().get("usage", {})
        is_pending = usage.get("status", "pending") == "pending"
        return None if is_pending else float(usage.get("qpu_charge_time_seconds") or 0)

    def _with_valid_angles(self, pub: SamplerPub) -> Any:
        """A device takes rzz from 0 to π/2 only, which no transpiler can know of a parameter."""
        from qiskit_ibm_runtime.transpiler.passes.basis.fold_rzz_angle import (
            convert_to_rzz_valid_pub,
        )

        if "rzz" not in pub.circuit.count_ops():
            return pub
        # The conversion adds to the values that it is given, so it gets a copy.
        values = pub.parameter_values.as_array(pub.circuit.parameters)
        return convert_to_rzz_valid_pub(self.sampler, (pub.circuit, values, pub.shots))


def service_of(sampler: BaseSamplerV2) -> Service:
    is_runtime = any(k.__module__.startswith("qiskit_ibm_runtime.") for k in type(sampler).__mro__)
    backend = backend_of(sampler) if is_runtime else None
    return (RuntimeService if backend and is_remote(backend) else Service)(sampler)
