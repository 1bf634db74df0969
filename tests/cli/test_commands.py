import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import pytest

from qiskit_mbo._input_error import SamplingFailed
from qiskit_mbo.cli import main
from qiskit_mbo.cli.arguments import build_parser
from qiskit_mbo.settlement import OBJECTIVES, paper_case

ROOT = Path(__file__).parents[2]
FILES = ["transactions.csv", "accounts.csv"]
PAYMENTS = [f"payments/{name}" for name in FILES]
MODEL = """Maximize
 obj: 3 a + 4 b + 5 c + 0.5 y
Subject To
 budget: 1.5 a + 2.25 b + 3.1 c + y <= 4.7
Binaries
 a b c
End
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with sample files, and returns its status, output and errors."""
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "work"))
    paper_case("payments").to_files("payments")
    Path("model.lp").write_text(MODEL)

    def command(*words):
        try:
            status = main(list(words))
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in words and out else out, err

    return command


def test_demo(run):
    status, out, _ = run("demo")
    assert (status, out.count("Exact audit: passed"), out.count("state is 011,")) == (0, 3, 2)
    cases = run("demo", "--json")[1]
    assert [case["searches"][0]["num_qubits"] for case in cases.values()] == [3, 3, 7]
    assert [case["objective"] for case in cases.values()] == [2, 2, 4]


@pytest.mark.parametrize("solver", ["quantum", "highs"])
@pytest.mark.parametrize(("objective", "best"), [("count", 4), ("value", 17)])
def test_settle_prints_one_json_object(run, solver, objective, best):
    status, out, err = run(
        "settle", *PAYMENTS, "--json", "--solver", solver, "--objective", objective
    )
    assert (status, out["status"], out["objective"], len(out["settled"])) == (0, "SUCCESS", best, 4)
    assert (out["searches"][0]["solver"], err) == (solver, "Settling 7 transactions ...\n")


def test_settle_prints_tables_and_the_gap_to_highs(run):
    status, out, err = run("settle", *FILES, "--seed", "1", "--compare", "--quiet")
    assert (status, err) == (0, "")
    for text in ("Elm is short of 235,450.00 EUR", "built-in exact simulator", "gap 0.00%"):
        assert text in out


def test_what_is_written_verifies_and_feeds_the_next_batch(run):
    Path("answer.json").write_text(
        json.dumps(run("settle", *PAYMENTS, "--out", "one", "--json")[1])
    )
    for answer in ("one/settled.csv", "answer.json"):
        assert run("verify", *PAYMENTS, answer, "--json")[1]["objective"] == 4
    Path("new.csv").write_text("id,payer,payee,amount\nT8,P4,P1,3\n")
    status, out, _ = run(
        "settle", "one/unsettled.csv", "new.csv", "one/closing_accounts.csv", "--json"
    )
    assert (status, len(out["settled"] + out["unsettled"]), "T8" in out["settled"]) == (0, 4, True)
    status, _, err = run("settle", "one/unsettled.csv", "one/closing_accounts.csv", "--out", "one")
    assert (status, "is an input" in err, "Settling" in err) == (2, True, False)


def test_verify_fails_an_overdraft(run):
    Path("answer.txt").write_text("T1 T2\n")
    status, out, _ = run("verify", *PAYMENTS, "answer.txt")
    assert (status, "P1 cash closes at -2" in out) == (1, True)


def test_generate_is_seeded_and_does_not_overwrite(run):
    for folder in "ab":
        assert run("generate", "30", "--rules", "--seed", "4", "--out", folder)[0] == 0
    assert Path("a/transactions.csv").read_bytes() == Path("b/transactions.csv").read_bytes()
    assert run("generate", "5", "--out", "a")[0] == 2
    assert run("generate", "5", "--out", "a", "--overwrite")[0] == 0
    assert len(Path("a/transactions.csv").read_text().splitlines()) == 6


def test_columns_rates_and_the_decimal_mark(run):
    Path("t.csv").write_text("Zahler;payee;amount;ccy\nA;B;1,234;EUR\nB;A;100;JPY\n")
    Path("a.csv").write_text("party,asset,balance\nA,EUR,2\nB,JPY,100\n")
    words = ["settle", "t.csv", "a.csv", "--objective", "value", "--json"]
    for cause, cure in (
        ("no payer column", ["--column", "payer=Zahler"]),
        ("decimal mark", ["--decimal", ","]),
        ("without rates", ["--rate", "EUR=1", "--rate", "JPY=0.01"]),
    ):
        status, out, err = run(*words)
        assert (status, out, cause in err, cure[0] in err) == (2, "", True, True)
        words += cure
    assert run(*words)[1]["objective"] == 2.234


def test_an_empty_batch_settles_nothing(run):
    Path("empty.csv").write_text("payer,payee,amount\n")
    status, out, _ = run("settle", "empty.csv", "accounts.csv", "--json", "--compare")
    assert (status, out["objective"], out["settled"]) == (0, 0, [])
    assert run("settle", "empty.csv", "accounts.csv", "--dry-run", "--json")[1]["jobs"] == 0


def test_a_wide_batch_switches_to_windows(run):
    run("generate", "60")
    flags = ["--max-qubits", "20", "--seed", "0", "--json"]
    (search,) = run("settle", *(f"batch/{name}" for name in FILES), *flags)[1]["searches"]
    assert 0 < search["num_qubits"] <= 20
    assert "windows" in search["contributions"]


def test_aids_can_be_switched_off(run):
    flags = ["--no-presolve", "--no-repair", "--no-local-search", "--json"]
    assert list(run("settle", *PAYMENTS, *flags)[1]["searches"][0]["contributions"]) == ["circuits"]


def test_a_dry_run_bounds_the_real_one(run):
    words = ["settle", *PAYMENTS, "--backend", "aer", "--max-jobs", "6", "--shots", "50", "--json"]
    plan, (search,) = run(*words, "--dry-run")[1], run(*words)[1]["searches"]
    assert (plan["num_qubits"], plan["two_qubit_gates"], plan["jobs"], plan["shots"]) == (
        7,
        6,
        6,
        300,
    )
    assert 0 < len(search["job_ids"]) == search["jobs_used"] <= 6


def test_a_checkpoint_gives_the_same_answer_again(run):
    words = ["settle", *PAYMENTS, "--checkpoint", "run.json", "--json"]
    first, second = run(*words)[1], run(*words)[1]
    assert first["settled"] == second["settled"]
    assert first["searches"][0]["shots_used"] == second["searches"][0]["shots_used"]
    status, _, err = run("solve", "model.lp", "--checkpoint", "run.json")
    assert (status, "another problem" in err) == (2, True)


@pytest.mark.parametrize(
    "flags", [[], ["--solver", "highs"], ["--time-limit", "60", "--ansatz", "qaoa"]]
)
def test_solve(run, flags):
    Path("model.lp.gz").write_bytes(gzip.compress(MODEL.encode()))
    status, out, _ = run("solve", "model.lp.gz", "--json", "--compare", *flags)
    assert (status, out["status"], out["objective"]) == (0, "SUCCESS", pytest.approx(8.05))
    assert out["variables"] == pytest.approx({"a": 1, "b": 0, "c": 1, "y": 0.1})
    assert out["comparison"]["gap"] == pytest.approx(0)
    assert "SUCCESS: objective 8.05" in run("solve", "model.lp", "--compare", *flags)[1]


@pytest.mark.parametrize(
    ("solver", "claim"), [("quantum", "may exist"), ("highs", "no feasible point exists")]
)
def test_an_infeasible_model_exits_with_1(run, solver, claim):
    Path("model.lp").write_text(MODEL.replace("<= 4.7", "<= -1"))
    status, out, _ = run("solve", "model.lp", "--solver", solver, "--compare")
    assert (status, claim in out) == (1, True)
    assert run("solve", "model.lp", "--solver", solver, "--json")[1]["status"] == "INFEASIBLE"


def test_plots(run):
    run("settle", *PAYMENTS, "--plot", "pictures")
    run("solve", "model.lp", "--plot", "curve.svg")
    assert {path.stem for path in Path("pictures").iterdir()} == {"batch", "convergence", "states"}
    assert Path("pictures/batch.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in Path("curve.svg").read_text()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("settle missing.csv accounts.csv", "missing.csv"),
        ("settle transactions.csv payments/accounts.csv", "row 2"),
        ("solve accounts.csv", "accounts.csv"),
        ("solve model.lp --time-limit nan", "positive number of seconds"),
        ("solve model.lp --alpha 2", "alpha"),
        ("solve model.lp --seed -1", "--seed"),
        ("solve model.lp --backend fake_valenzia", "Did you mean 'fake_valencia'"),
        ("solve model.lp --plot model.lp", "--plot"),
        ("solve model.lp --plot model.lp/x.png", "--plot"),
        ("solve model.lp --max-shots 5", "budget is too small"),
        ("solve model.lp --solver highs --dry-run", "--dry-run"),
        ("settle transactions.csv accounts.csv --rate EUR", "NAME=VALUE"),
        ("settle transactions.csv accounts.csv --rate EUR=1 --rate EUR=2", "twice"),
        ("settle transactions.csv accounts.csv --out accounts.csv", "not a folder"),
        ("generate 99999999999", "size"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(run, words, cause):
    status, out, err = run(*words.split())
    assert (status, out) == (2, "")
    assert cause in err


def test_the_parser_offers_every_objective():
    for objective in OBJECTIVES:
        words = ["settle", "a", "b", "--objective", objective]
        assert build_parser().parse_args(words).objective == objective


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "qiskit_mbo", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "qiskit_mbo.cli" in imported
    assert not imported & {"numpy", "qiskit", "rich"}


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_no_warnings_and_no_escape_codes_from_a_file(run):
    Path("t.csv").write_text("id,payer,payee,amount\n\x1b[2J€,P1,P2,1\n", encoding="utf-8")
    screen, terminal = os.openpty()
    words = [sys.executable, "-m", "qiskit_mbo", "settle", "t.csv", PAYMENTS[1]]
    environment = os.environ | {"TERM": "xterm", "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        words, stdout=subprocess.PIPE, stderr=terminal, env=environment, check=True
    )
    shown = os.read(screen, 10**5).decode()
    os.close(screen)
    os.close(terminal)
    assert ("Settling 1" in shown, "[-----" in shown, "warning" in shown.lower()) == (
        True,
        True,
        False,
    )
    assert rb"\x1b[2J\u20ac" in done.stdout


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full device")
def test_a_full_disk_under_standard_output_is_named_without_a_traceback(run):
    with Path("/dev/full").open("w") as full:
        words = [sys.executable, "-m", "qiskit_mbo", "settle", *PAYMENTS, "--quiet"]
        done = subprocess.run(words, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr == "qiskit-mbo: error: The output: No space left on device.\n"


def test_the_folder_of_a_checkpoint_is_checked_before_any_file_is_read(run):
    status, _, err = run("solve", "absent.lp", "--checkpoint", "nowhere/run.json")
    assert status == 2 and "its folder does not exist" in err


@pytest.mark.parametrize(
    ("error", "status", "text"),
    [
        (KeyboardInterrupt(), 130, "Interrupted before there was an answer"),
        (SamplingFailed("The device is down."), 1, "error: The device is down."),
        (MemoryError(), 1, "Memory ran out"),
    ],
)
def test_what_stops_a_command_has_its_status(run, monkeypatch, error, status, text):
    monkeypatch.setattr("qiskit_mbo.cli.solvers.read_in_time", Mock(side_effect=error))
    found, out, err = run("solve", "model.lp")
    assert (found, out, text in err) == (status, "", True)


def test_the_answer_is_printed_even_if_the_comparison_is_interrupted(run, monkeypatch):
    monkeypatch.setattr("qiskit_mbo.cli.solvers.compared", Mock(side_effect=KeyboardInterrupt))
    for words in (["solve", "model.lp"], ["settle", *PAYMENTS]):
        answer = run(*words, "--solver", "highs", "--compare", "--json")[1]
        assert (answer["status"], answer["comparison"]) == ("SUCCESS", None)


def test_compile_succeeds_at_once(run):
    assert run("compile")[:2] == (0, "")
