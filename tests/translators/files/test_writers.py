"""What modelling packages write, against SCIP and HiGHS."""

from pathlib import Path

import highspy
import numpy as np
import pytest
from scipy import sparse

from qiskit_mbo import HighsOptimizer, from_docplex_mp, read_model
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from support import writers


def best(program):
    return HighsOptimizer().solve(program).fval


@pytest.mark.parametrize("writer", writers.FEATURES)
def test_a_written_model_keeps_the_optimum_that_scip_finds_without_a_file(writer, tmp_path):
    for seed in range(12):
        spec = writers.random_spec(seed, writers.FEATURES[writer])
        expected = pytest.approx(writers.optimum(spec), abs=1e-4)
        assert best(read_model(writers.write(writer, spec, tmp_path))) == expected
        if writer == "docplex":
            assert best(from_docplex_mp(writers.docplex_model(spec))) == expected


@pytest.mark.parametrize("writer", writers.FEATURES)
def test_highs_and_scip_read_the_same_linear_model(writer, tmp_path):
    for seed in range(4):
        features = writers.FEATURES[writer] & {"ranges", "constant"}
        spec = writers.random_spec(seed, features, writers.PLAIN_NAMES)
        # Neither knows the comment in which PuLP gives the sense of an MPS file.
        spec.maximize &= writer != "pulp.mps"
        path = writers.write(writer, spec, tmp_path)
        program, highs, scip = read_model(path), highspy.Highs(), writers.scip_model()
        scip.readProblem(str(path))
        assert best(program) == pytest.approx(writers.scip_optimum(scip), abs=1e-4)

        highs.setOptionValue("output_flag", False)
        highs.readModel(str(path))
        ours, lp = to_arrays(program), highs.getLp()
        matrix = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        rows = sparse.csc_array(matrix, shape=(lp.num_row_, lp.num_col_))
        assert (list(ours.names), list(ours.row_names)) == (lp.col_names_, lp.row_names_)
        np.testing.assert_array_equal(ours.rows.toarray(), rows.toarray())
        np.testing.assert_array_equal(ours.sense * ours.costs, lp.col_cost_)
        np.testing.assert_array_equal([ours.lower, ours.upper], [lp.col_lower_, lp.col_upper_])
        assert (list(ours.row_lower), list(ours.row_upper)) == (lp.row_lower_, lp.row_upper_)


@pytest.mark.parametrize("name", ["cbc.lp", "cbc.mps"])
def test_what_python_mip_writes(name):
    result = HighsOptimizer().solve(read_model(Path(__file__).parent / "python_mip" / name))
    assert result.variables_dict == pytest.approx(
        {"on": 1, "crates": 5, "tilt": -3, "drift": -2, "spare": 1, "kept": 1}
    )
    assert result.fval == pytest.approx(-12)
