"""How the figures sit beside matplotlib's global state."""

import sys
from importlib import import_module

import matplotlib
import pytest
from matplotlib import pyplot

import qiskit_mbo
from qiskit_mbo.settlement import paper_case


def test_matplotlib_is_not_imported_until_something_is_drawn(monkeypatch):
    monkeypatch.setattr(qiskit_mbo, "visualization", import_module("qiskit_mbo.visualization"))
    for name in list(sys.modules):
        if name.startswith("qiskit_mbo.visualization"):
            monkeypatch.delitem(sys.modules, name)
        elif name.partition(".")[0] == "matplotlib":
            monkeypatch.setitem(sys.modules, name, None)
    fresh = import_module("qiskit_mbo.visualization")
    with pytest.raises(ImportError, match="matplotlib"):
        fresh.draw_batch(paper_case("dvp"))


def test_no_figure_stays_open_and_no_setting_changes():
    before = pyplot.get_fignums()
    with matplotlib.rc_context({"text.usetex": True, "text.color": "white"}):
        figure = paper_case("dvp").draw()
        assert matplotlib.rcParams["text.usetex"]
    assert pyplot.get_fignums() == before
    assert not any(t.get_usetex() or t.get_color() == "white" for t in figure.axes[0].texts)


def test_a_figure_displays_and_saves_without_pyplot(tmp_path):
    figure = paper_case("dvp").draw()
    assert figure._repr_png_().startswith(b"\x89PNG")
    for suffix, start in (("svg", b"<?xml"), ("pdf", b"%PDF")):
        figure.savefig(tmp_path / f"batch.{suffix}")
        assert (tmp_path / f"batch.{suffix}").read_bytes().startswith(start)
