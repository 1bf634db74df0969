"""Giving simulators fresh shot noise at each job, and the same noise in each seeded run.

A sampler that was given an integer seed starts the same random stream at every call, so a trainer
would chase one fixed pattern of noise.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import asdict
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, BasePrimitiveJob, BaseSamplerV2, StatevectorSampler
from qiskit.primitives.containers.sampler_pub import SamplerPubLike
from qiskit.providers import BackendV2


def next_seed(rng: np.random.Generator) -> int:
    """A seed that every simulator accepts. Runtime would take 0 for no seed."""
    return int(rng.integers(1, 2**31))


class ReseedingSampler(BaseSamplerV2):
    """Runs each job on a new sampler, made by `build` from the next seed of `rng`.

    Attributes:
        options: Those of the sampler that the new ones are copies of, if any.
    """

    def __init__(
        self,
        build: Callable[[int], BaseSamplerV2],
        rng: np.random.Generator,
        options: object = None,
    ) -> None:
        self._build, self._rng = build, rng
        self.options = options

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> BasePrimitiveJob:
        """Submit one job."""
        return self._build(next_seed(self._rng)).run(pubs, shots=shots)


def with_fresh_noise(sampler: BaseSamplerV2) -> BaseSamplerV2:
    """A stand-in for a known simulator with an integer seed, or else `sampler` itself.

    The stand-in's seeds follow from that integer. A subclass, or a sampler whose `run` was
    replaced, may hold state that a copy would lose, so it is used as it is.
    """
    recipe = None if "run" in vars(sampler) else _recipe(sampler)
    if recipe is None or not isinstance(recipe[0], Integral):
        return sampler
    seed, build = recipe
    rng = np.random.default_rng(abs(int(seed)))
    return ReseedingSampler(build, rng, getattr(sampler, "options", None))


def backend_of(sampler: BaseSamplerV2) -> BackendV2 | None:
    """The backend that `sampler` runs on, if it has one."""
    found = getattr(sampler, "backend", None)
    if callable(found):  # It is a method in Runtime, and a property in Qiskit.
        found = found()
    # Aer's sampler holds its simulator without giving it a public name.
    candidates = [found, *(vars(sampler).values() if is_aer_sampler(sampler) else ())]
    return next((value for value in candidates if isinstance(value, BackendV2)), None)


def is_aer_sampler(sampler: BaseSamplerV2) -> bool:
    """Whether `sampler` is Aer's own `SamplerV2`."""
    from qiskit_aer.primitives import SamplerV2

    return isinstance(sampler, SamplerV2)


def _recipe(sampler: Any) -> tuple[int | None, Callable[[int], BaseSamplerV2]] | None:
    """The sampler's seed, and a function that makes a copy with another."""
    from qiskit_aer.primitives import SamplerV2 as AerSampler

    kind = type(sampler)
    if kind is StatevectorSampler:
        # With a generator, the parameter sets of one job differ in their noise too.
        return sampler.seed, lambda seed: StatevectorSampler(seed=np.random.default_rng(seed))
    if kind is BackendSamplerV2:
        return sampler.options.seed_simulator, lambda seed: BackendSamplerV2(
            backend=sampler.backend, options={**vars(sampler.options), "seed_simulator": seed}
        )
    if kind is AerSampler and (backend := backend_of(sampler)) is not None:
        options = {"run_options": sampler.options.run_options}
        seeds = sampler.seed, *(o.get("seed_simulator") for o in asdict(sampler.options).values())
        return (
            next((seed for seed in seeds if seed is not None), None),
            lambda seed: AerSampler.from_backend(backend, seed=seed, options=options),
        )
    if kind.__module__.startswith("qiskit_ibm_runtime."):
        return sampler.options.simulator.seed_simulator, lambda seed: _runtime_copy(sampler, seed)
    return None


def with_own_options(sampler: Any) -> Any:
    """A copy of Runtime's sampler in the same session or batch, whose options may be changed."""
    twin = copy.copy(sampler)
    # The server-side sampler has no setter for them.
    for name, value in vars(sampler).items():
        if value is sampler.options:
            vars(twin)[name] = copy.deepcopy(value)
    return twin


def _runtime_copy(sampler: BaseSamplerV2, seed: int) -> BaseSamplerV2:
    twin = with_own_options(sampler)
    twin.options.simulator.seed_simulator = seed
    return twin
