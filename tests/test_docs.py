"""The code in the README and the manual runs, and the manual covers what is public."""

import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import pytest

from qiskit_mbo.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda page: page.stem
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for command in re.findall(r"^(?:qiskit-mbo|\./run) (.*)", code, re.MULTILINE):
            assert main(shlex.split(command, comments=True)) == 0, command


@pytest.mark.parametrize(
    "command", ["demo", "settle", "solve", "verify", "generate", "stress", "map"]
)
def test_every_flag_is_in_the_manual(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"\[(--[a-z-]+)", capsys.readouterr().out))
    assert flags
    assert flags <= set(re.findall(r"--[a-z-]+", text_of(ROOT / "docs/reference/command-line.md")))


@pytest.mark.parametrize("module", ["qiskit_mbo", "qiskit_mbo.algorithms", "qiskit_mbo.sampling"])
def test_every_public_name_is_in_the_manual(module):
    listed = re.findall(r":: qiskit_mbo[\w.]*\.(\w+)", text_of(ROOT / "docs/reference/api.rst"))
    assert set(import_module(module).__all__) <= set(listed)


def test_the_links_of_the_readme_lead_somewhere():
    targets = re.findall(r"\]\((?!http)([^)#]+)", text_of(ROOT / "README.md"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
