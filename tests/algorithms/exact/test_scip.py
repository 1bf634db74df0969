"""ScipOptimizer, against enumeration."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import pytest
from docplex.mp.model import Model

from qiskit_mbo import (
    HighsOptimizer,
    InputError,
    MixedBinaryProgram,
    ScipOptimizer,
    UnboundedError,
    UnsupportedModelError,
    from_docplex_mp,
    to_docplex_mp,
)
from qiskit_mbo.algorithms.exact import scip
from qiskit_mbo.cli import main
from support import mixed
from support.models import knapsack, random_model


@pytest.mark.parametrize("seed", range(20))
def test_random_models(seed):
    model = random_model(seed)
    result, optimum = ScipOptimizer().solve(model.program()), model.optimum()
    if optimum is None:
        assert (result.status.name, result.x) == ("INFEASIBLE", None)
    else:
        assert result.proven_optimal and model.holds(result.x)
        assert result.fval == pytest.approx(optimum, abs=1e-4) == result.bound


def test_an_unbounded_model_and_one_of_functions():
    model = Model()
    model.maximize(model.continuous_var() * model.binary_var())
    with pytest.raises(UnboundedError):
        ScipOptimizer().solve(from_docplex_mp(model))
    with pytest.raises(UnsupportedModelError, match="functions"):
        ScipOptimizer().solve(MixedBinaryProgram.from_functions(1, [(0, 1)], linear=list))


def test_a_ray_without_a_feasible_point_is_infeasible():
    model = Model()
    x, y = model.integer_var_list(2, ub=9)
    model.maximize(model.continuous_var())
    model.add_constraints([3 * x + 5 * y == 7])
    assert ScipOptimizer().solve(from_docplex_mp(model)).stop_reason == "infeasible"


def test_ctrl_c_returns_the_start():
    rng, program = np.random.default_rng(0), MixedBinaryProgram()
    known = rng.integers(2, size=len(program.binary_var_list(60)))
    for row in rng.integers(100, size=(7, 60)):
        program.linear_constraint(row, "==", row @ known)
    program.maximize(linear=rng.integers(1, 9, 60))
    build = scip._scip_model

    def press_and_build(*arguments):
        signal.raise_signal(signal.SIGINT)
        return build(*arguments)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with patch.object(scip, "_scip_model", press_and_build):
            result = ScipOptimizer().solve(program, known)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (result.stop_reason, result.x.tolist()) == ("interrupted", known.tolist())


@pytest.mark.parametrize("kind", [ScipOptimizer, HighsOptimizer])
def test_with_no_time_it_fails_or_keeps_the_start(kind):
    program = knapsack(60, num_rows=9)
    program.linear_constraint([1] * 60, ">=", 3)
    result = kind(time_limit=1e-9).solve(program)
    assert (result.status.name, result.x, result.stop_reason) == ("FAILURE", None, "time_limit")
    result = kind(time_limit=1e-9).solve(program, [1] * 3 + [0] * 57)
    assert result.status.name == "SUCCESS" and not result.proven_optimal


@pytest.fixture
def quadratic_file(tmp_path):
    return to_docplex_mp(mixed.portfolio(0, size=6)).export_as_lp(str(tmp_path / "shares.lp"))


def test_the_command_compares_with_scip_where_highs_refuses(quadratic_file, capsys):
    assert main(["solve", quadratic_file, "--compare", "--json", "--seed", "0"]) == 0
    comparison = json.loads(capsys.readouterr().out)["comparison"]
    assert comparison["solver"] == "scip" and comparison["gap"] == pytest.approx(0, abs=1e-4)
    assert main(["solve", quadratic_file, "--solver", "scip"]) == 0
    assert "SCIP" in capsys.readouterr().out


def test_without_the_extra_it_says_how_to_install_it(quadratic_file, monkeypatch, capsys):
    monkeypatch.setattr("qiskit_mbo.algorithms.exact.scip.find_spec", lambda _: None)
    with pytest.raises(InputError, match="pip install"):
        ScipOptimizer()
    for flags in (["--compare"], ["--solver", "scip"]):
        assert main(["solve", quadratic_file, *flags]) == 2
        assert "pip install" in capsys.readouterr().err


def test_many_quadratic_solves_in_one_process_and_from_new_threads():
    model = Model()
    x, y = model.continuous_var_list(2, ub=3)
    model.add_constraint(x * y <= 2)
    model.maximize(x + 2 * y + x * x)
    program = from_docplex_mp(model)
    for _ in range(70):
        with ThreadPoolExecutor(1) as caller:
            assert caller.submit(ScipOptimizer().solve, program).result().fval == pytest.approx(
                40 / 3
            )
