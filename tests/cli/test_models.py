import json

import pytest

from qiskit_mbo.cli import main

MODEL = """Maximize
 gain: 5 a + 4 b + 2 c + 0.01 y
Subject To
 room: a + b + c <= 2
 limit: a = 1 -> y <= 3
Binaries
 a b c
End
"""


@pytest.fixture
def run(tmp_path, capsys):
    def command(text, *flags):
        (tmp_path / "model.lp").write_text(text)
        status = main(["solve", str(tmp_path / "model.lp"), "--seed", "0", *flags])
        return status, capsys.readouterr().out

    return command


def test_the_best_answers_are_listed_with_what_was_assumed(run):
    flags = "--big-m", "100", "--solutions", "3", "--no-presolve"
    report = json.loads(run(MODEL, *flags, "--json")[1])
    assert report["assumed_bounds"] == {"y": 100}
    assert [each["objective"] for each in report["solutions"]] == pytest.approx([9.03, 7.03, 7])
    assert "Answer 3: objective 7" in run(MODEL, *flags)[1]


@pytest.mark.parametrize("solver", ["quantum", "highs"])
def test_broken_rows_go_by_their_names_in_the_file(run, solver):
    text = MODEL.replace("room: a + b + c <= 2", "room: 5 <= a + b + c <= 6")
    status, printed = run(text, "--solver", solver, "--json")
    assert (status, json.loads(printed)["violations"]) == (1, {"room": 2})
