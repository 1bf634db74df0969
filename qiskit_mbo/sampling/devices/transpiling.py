"""Transpiling inside a sampler, so that its callers see only logical circuits and bits."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub

from qiskit_mbo.exceptions import InputError
from qiskit_mbo.sampling.circuits.angles import AngleMap
from qiskit_mbo.sampling.circuits.templates import Template
from qiskit_mbo.sampling.jobs import BlockingSampler, SamplerWrapper

_REMEMBERED = 32


class TranspilingSampler(SamplerWrapper):
    """Transpiles each shape of circuit once, and only binds angles after that.

    Circuits are transpiled with their measurements, so each clbit keeps its logical qubit under
    any layout and routing.
    """

    def __init__(
        self, inner: BlockingSampler, transpile: Callable[[QuantumCircuit], QuantumCircuit]
    ) -> None:
        super().__init__(inner, inner.default_shots)
        self._transpile = transpile
        self._known: deque[tuple[Any, QuantumCircuit, list[str]]] = deque(maxlen=_REMEMBERED)

    def physical(self, circuit: QuantumCircuit) -> tuple[QuantumCircuit, AngleMap]:
        """The transpiled circuit, and the map from the values of `circuit` to its own."""
        template = Template(circuit)
        entry = next((entry for entry in self._known if entry[0] == template.shape), None)
        if entry is None:
            logical, slots = template.build()
            try:
                entry = template.shape, self._transpile(logical), [slot.name for slot in slots]
            except QiskitError as error:
                raise InputError(
                    f"The circuit {circuit.name!r} of {circuit.num_qubits} qubits cannot be "
                    f"transpiled: {error.message}"
                ) from error
            self._known.appendleft(entry)
        _, physical, slot_names = entry
        # The transpiler drops the parameters of gates that it removes.
        sources = {parameter.name: parameter for parameter in circuit.parameters}
        sources.update(zip(slot_names, template.angles, strict=True))
        angles = [sources[parameter.name] for parameter in physical.parameters]
        return physical, AngleMap(angles, circuit.parameters)

    def _sample(self, pubs: list[SamplerPub]) -> list[SamplerPubResult]:
        translated: list[Any] = []
        for pub in pubs:
            physical, angles = self.physical(pub.circuit)
            given = pub.parameter_values.as_array(pub.circuit.parameters)
            values = np.empty((*pub.shape, physical.num_parameters))
            for index in np.ndindex(pub.shape):
                values[index] = angles(given[index])
            translated.append((physical, values, pub.shots))
        results = self.inner.run(translated).result()
        return [
            SamplerPubResult(
                result.data, {**result.metadata, "circuit_metadata": pub.circuit.metadata}
            )
            for pub, result in zip(pubs, results, strict=True)
        ]
