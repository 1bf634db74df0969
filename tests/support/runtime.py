"""A real ``QiskitRuntimeService`` and ``IBMBackend`` over a stand-in for the API client.

The stand-in lives in this process and opens no connection. It has the calibration data of one of
Runtime's fake devices, runs circuits on Aer without noise, and keeps its own account of the jobs.
"""

import copy
import json
import math
import threading
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from ibm_quantum_schemas.common import CompressedTensorModel
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeEncoder
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeValenciaV2
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS
from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data
from qiskit_ibm_runtime.utils.validations import validate_isa_circuits, validate_rzz_pubs


def dropped():
    return RequestsApiError("Connection aborted.")


@dataclass
class Job:
    number: int
    program: str
    pubs: list
    passthrough: object
    tags: list
    seconds: float
    state: dict
    bill_reads: int = 0

    @property
    def id(self):
        return f"job-{self.number}"

    @property
    def shots(self):
        return sum(pub.size * pub.shots for pub in self.pubs)


class Api:
    """``on(event, number)`` may raise, or return a state for that job, at each of these events:

    ``"submit"`` before a job exists, ``"reply"`` once it does, and ``"poll"``. A job that is polled
    is done, unless it is given another state. A bill stays pending for ``bill_reads`` reads after
    its job has ended. With a ``clock``, the sixth submission in a minute is turned away.
    """

    _instance = "instance"

    def __init__(
        self, fake=FakeValenciaV2, *, fractional=False, slowness=1.0, bill_reads=0, clock=None
    ):
        folder = Path(fake.dirname)
        self.configuration = json.loads((folder / fake.conf_filename).read_text())
        self.properties = json.loads((folder / fake.props_filename).read_text())
        self.jobs, self.on = [], lambda event, number: None
        self._fractional, self._slowness = fractional, slowness
        self._bill_reads, self._clock, self._submitted = bill_reads, clock, []
        self._lock = threading.Lock()  # Like the real client, it cannot be pickled.

    def backend(self):
        """A new handle, as a new process would get."""
        service = QiskitRuntimeService.__new__(QiskitRuntimeService)
        vars(service).update(
            _channel="ibm_quantum_platform",
            # Jobs are listed by instance, and the active one need not be the backend's.
            _active_api_client=SimpleNamespace(
                _instance="other", jobs_get=lambda **_: {"jobs": [], "count": 0}
            ),
            _api_clients={self._instance: self},
            _account=SimpleNamespace(instance=self._instance),
            _default_instance=True,
            _instance_auto=True,
            _saved_instances=[],
            _backend_configs={},
            _backend_instance_groups=[],
            _backends_info_per_instance={},
        )
        configuration = configuration_from_server_data(
            self.backend_configuration(), use_fractional_gates=self._fractional
        )
        self._backend = IBMBackend(configuration, service, self, self._instance)
        self._backend.options.use_fractional_gates = self._fractional
        return self._backend

    @property
    def shots(self):
        return sum(job.shots for job in self.jobs)

    @property
    def seconds(self):
        return sum(job.seconds for job in self.jobs)

    def states(self):
        return [job.state["status"] for job in self.jobs]

    def list_backends(self, *_):
        return [{"name": self.configuration["backend_name"]}]

    def backend_configuration(self, *_, **__):
        return copy.deepcopy(self.configuration)

    def backend_properties(self, *_, **__):
        return copy.deepcopy(self.properties)

    def backend_status(self, name):
        known = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1", **known}

    def cloud_usage(self):
        return {}

    def program_run(self, program_id, backend_name, params, job_tags, max_execution_time, **_):
        self.on("submit", len(self.jobs) + 1)
        if self._clock:
            if sum(when > self._clock() - 60 for when in self._submitted) >= 5:
                raise RequestsApiError("429 Client Error: Too Many Requests", 429)
            self._submitted.append(self._clock())
        pubs, passthrough = _read(program_id, params)
        job = Job(len(self.jobs) + 1, program_id, pubs, passthrough, job_tags or [], 0, {})
        job.seconds, job.state = self._slowness * (2 + 0.00035 * job.shots), {"status": "Queued"}
        try:
            validate_isa_circuits([pub.circuit for pub in pubs], self._backend.target)
            validate_rzz_pubs(pubs)
        except ValueError as error:
            job.state = {"status": "Failed", "reason": str(error), "reason_code": 1517}
        if job.shots > 10_000_000:
            job.state = {"status": "Failed", "reason": "Too many executions", "reason_code": 1520}
        if job.seconds > (max_execution_time or math.inf):
            job.seconds = max_execution_time
            job.state = {"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305}
        self.jobs.append(job)
        self.on("reply", job.number)
        return {"id": job.id, "backend": backend_name}

    def _job(self, job_id):
        return next(job for job in self.jobs if job.id == job_id)

    def job_get(self, job_id, **_):
        job = self._job(job_id)
        state = self.on("poll", job.number) or {"status": "Completed"}
        if job.state["status"] == "Queued":
            job.state = state
        return {"state": job.state}

    def jobs_get(self, job_tags, **_):
        found = [job for job in self.jobs if set(job_tags) <= set(job.tags)]
        listed = [{"id": job.id, "program": {"id": job.program}} for job in found]
        return {"jobs": listed, "count": len(listed)}

    def job_cancel(self, job_id):
        job = self._job(job_id)
        if job.state["status"] != "Queued":
            raise RequestsApiError("The job has ended.", 409)
        job.state = {"status": "Cancelled"}

    def job_metadata(self, job_id):
        job = self._job(job_id)
        job.bill_reads += job.state["status"] != "Queued"
        if job.bill_reads <= self._bill_reads:
            return {"usage": {"status": "pending"}}
        return {"usage": {"status": "complete", "qpu_charge_time_seconds": job.seconds}}

    def job_results(self, job_id):
        job = self._job(job_id)
        if job.state["status"] != "Completed":
            return ""
        results = SamplerV2(seed=job.number).run(job.pubs).result()
        if job.program == "sampler":
            return json.dumps(results, cls=RuntimeEncoder)
        data = [{"results": _tensors(result), "metadata": {}} for result in results]
        rest = {"passthrough_data": job.passthrough, "semantic_role": "sampler_v2"}
        return json.dumps(
            {"schema_version": "v2.0", "data": data, "metadata": {"chunk_timing": []}, **rest}
        )


def _read(program_id, params):
    if program_id == "sampler":
        return list(params["pubs"]), None
    converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[params["schema_version"]]
    program, _ = converter.decoder(converter.model.model_validate(params))
    pubs = [(item.circuit, item.circuit_arguments, program.shots) for item in program.items]
    return [SamplerPub.coerce(pub) for pub in pubs], params["quantum_program"]["passthrough_data"]


def _tensors(result):
    arrays = {name: bits.to_bool_array("little") for name, bits in result.data.items()}
    return {
        name: CompressedTensorModel.from_numpy(array).model_dump(mode="json")
        for name, array in arrays.items()
    }
