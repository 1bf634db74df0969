import bz2
import gzip
import io
import lzma
import re
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_mbo import HighsOptimizer, InputError, read_model
from qiskit_mbo.translators.files import model_file

LP = """\\ café
Maximize
 profit: 3 x + 2 y - z + [ 4 x * y ] / 2 + 10
Subject To
 cap: 2 x + y <= 4.5
 need: y - z <= 1
Bounds
 x <= 1
 y <= 6
 2 <= z <= 5
Generals
 x
Semi-continuous
 z
End
"""
MPS = """NAME demo
OBJSENSE
    MAX
ROWS
 N profit
 L cap
 L need
COLUMNS
 m 'MARKER' 'INTORG'
 x profit 3 cap 2
 m 'MARKER' 'INTEND'
 y profit 2 cap 1
 y need 1
 z profit -1 need -1
RHS
 rhs cap 4.5 need 1
 rhs profit -10
BOUNDS
 UP b x 1
 UP b y 6
 LO b z 2
 SC b z 5
QUADOBJ
 x y 2
ENDATA
"""
ANSWER = {"x": 1, "y": 2.5, "z": 2, "z_on": 1}


@pytest.fixture
def load(tmp_path):
    def read(content, name=None):
        path = tmp_path / (name or ("model.mps" if "ROWS" in content else "model.lp"))
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_model(path)

    return read


def rows(program):
    return {
        row.name: (row.linear.to_dict(use_name=True), row.sense.name, row.rhs)
        for row in program.linear_constraints
    }


@pytest.mark.parametrize(("text", "suffix"), [(LP, "lp"), (MPS, "mps")], ids=["lp", "mps"])
@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("m.{}", str.encode),
        ("m.txt", str.encode),
        ("m.{}.gz", lambda text: gzip.compress(text.encode())),
        ("m.{}", lambda text: gzip.compress(text.encode("utf-16"))),
        ("m.{}", lambda text: text.encode("utf-8-sig")),
        ("m.{}", lambda text: text.encode("utf-16-be")),
        ("m.{}", lambda text: text.encode("latin-1")),
        ("m.{}", lambda text: text.replace("\n", "\r\n").rstrip().encode()),
        ("m.{}", lambda text: text.replace("\n", "\r").replace(" ", "\t").encode()),
    ],
)
def test_files_as_people_save_them(load, capfd, text, suffix, name, save):
    for spelling in (str.lower, str.upper):
        program = load(save(text), spelling(name.format(suffix)))
        result = HighsOptimizer().solve(program)
        assert (result.variables_dict, result.fval) == (pytest.approx(ANSWER), pytest.approx(21))
        assert program.get_variable("x").vartype.name == "BINARY"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("text", [LP, MPS], ids=["lp", "mps"])
def test_a_file_cut_short_anywhere_is_refused(load, text):
    for length in range(len(text) - 1):
        with pytest.raises(InputError, match=r"line \d+|is empty"):
            load(text[:length])


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (LP, "Maximize", "Maximze", "starts with Minimize or Maximize"),
        (LP, "Maximize", "Maximize multi-objectives", "multi-objective"),
        (LP, "2 x + y <=", "1 >= 2 x + y <=", "line 5: two comparisons"),
        (LP, "4.5", "4.5 - z", "line 5.*variables belong on the left"),
        (LP, "2 x + y", "2 (x + y)", "line 5"),
        (LP, "2 x + y", "x * y", "line 5"),
        (LP, "+ 10", "+ nan", "line 3: 'nan'"),
        (LP, "+ 10", "+ 10,5", "line 3"),
        (LP, "3 x", "\N{EN DASH}x", "line 3"),
        (LP, "] / 2", "] / 4", "line 3"),
        (LP, "Generals\n x", "Generals\n x, y", "line 12: 'x,' is not a variable"),
        (LP, "Generals\n x", "Generals\n x\u200b", "line 12.*invisible"),
        (LP, "Semi-continuous", "Semicont", "line 13.*known section"),
        (LP, "Generals\n x", "Generals\n gen x", "line 12: 'gen' could be"),
        (LP, " y <= 6", " 1 <= y <= 6\n y free", "line 10: 'y' has two bounds"),
        (LP, "y <= 6", "2 y <= 6", "line 9: expected a bound"),
        (LP, "Maximize\n profit: 3 x", "max: 3 x;\n", "lp_solve"),
        (LP, "2 x + y", "2 x y", "line 5"),
        (LP, "2 x + y", "2,5 x + y", "line 5"),
        (LP, "4.5", "4,5", "line 5"),
        (LP, "4.5", "nan", "line 5"),
        (LP, "2 x + y", "1e21 x + y", "line 5: the coefficient '1e21'"),
        (LP, "3 x", "1e21 x", "line 3: the coefficient '1e21'"),
        (LP, "<= 4.5", ">= inf", "line 5.*infinite"),
        (LP, "2 x + y", "[ x ^ 3 ] + y", "line 5.*quadratic"),
        (LP, "cap:", "cap: y = 1 ->", "line 5: the indicator on 'y'"),
        (LP, "y <= 6", "y <= -6", "line 9.*'y' can take no value"),
        (LP, "End", "SOS\n s: S2:: x:1 y:2 z:2\nEnd", "line 16.*equal weights"),
        (LP, "End", "SOS\n s: S3:: x:1 y:2\nEnd", "line 16.*type 1 or 2"),
        (LP, "End", "SOS\n s: S1:: x:1 x:2\nEnd", "line 16.*twice"),
        (LP, "End", "General Constraints\n g: x = MAX ( y , z )\nEnd", "General Constraints"),
        (LP, "End", "End\n x >= 1", "after End"),
        (LP, "cap", "c\x1bp", "line 5.*not text"),
        (MPS, "3 cap 2", "3 cup 2", "line 10: row 'cup'"),
        (MPS, "3 cap 2", "3 cap", "line 10"),
        (MPS, "4.5", "4,5", "line 16: '4,5' is not a number"),
        (MPS, "y need 1", "y cap 1", "line 13.*given before"),
        (MPS, "x y 2", "x w 2", "line 24: column 'w'"),
        (MPS, "UP b y 6", "UP b y 6\n BV b y", "line 21.*binary and has a bound"),
        (MPS, "UP b y 6", "UP b y -6", "line 20.*'y' can take no value"),
        (MPS, "QUADOBJ", "QMATRIX", "line 24.*symmetric"),
        (MPS, "UP b y 6", "UP b y 6\n UP b y 7", "line 21.*'y' has two different upper"),
        (MPS, "rhs profit", "other profit", "second set of RHS"),
        (MPS, " L need", " L cap", "declared twice"),
        (MPS, "RHS\n", " x need 1\nRHS\n", "stand together"),
        (MPS, "x y 2", "x y 2\n y x 2", "given before"),
        (MPS, "ENDATA", "SOS\n x 1\nENDATA", "line 26.*SOS"),
        (MPS, "ENDATA", "EXTRAS\nENDATA", "EXTRAS"),
        (MPS, "MAX", "LARGEST", "line 3"),
        (MPS, "ENDATA", "ENDATA\n x y 2", "line 26.*after ENDATA"),
        (MPS, "QUADOBJ", "GENCONS", "line 23.*GENCONS is not supported"),
        (MPS, "QUADOBJ", "QSECTION cap", "line 23.*as QCMATRIX"),
        (MPS, "'INTEND'", "'SOSEND'", "line 11.*marker"),
        (MPS, "ROWS", "OBJNAME cap\nROWS", "'cap', which is not an N row"),
        (MPS, "BOUNDS", "RANGES\n r profit 1\nBOUNDS", "line 19.*cannot have a range"),
        (MPS, "rhs profit", "rhs cap", "line 17.*RHS was given before"),
        (MPS, "3 cap 2", "3 cap 2D21", "line 10: the coefficient '2D21'"),
        (LP, "cap:", "cap: x = 1 <->", "line 5.*needs whole coefficients"),
    ],
    ids=lambda value: value[:12],
)
def test_what_would_be_misread_is_named(load, text, old, new, message):
    with pytest.raises(InputError, match=r"model\.(lp|mps): .*" + message):
        load(text.replace(old, new))


@pytest.mark.parametrize(
    "sense", ["OBJSENSE MAXIMIZE\n", "OBJSENSE\nmax\n", "OBJSENSE MAX\n", "*SENSE:Maximize\n"]
)
def test_every_way_to_ask_for_a_maximum(load, sense):
    assert load(MPS.replace("OBJSENSE\n    MAX\n", sense)).objective.sense.name == "MAXIMIZE"


@pytest.mark.parametrize("text", [LP, MPS], ids=["lp", "mps"])
@pytest.mark.parametrize(
    "name", ["name", "RHS", "info", "inf", "y[1,2]", "y[A-B][0]", "y(-1)", "größe", "y#(3)", "$y"]
)
def test_awkward_names_are_kept(load, text, name):
    result = HighsOptimizer().solve(load(text.replace(" y", " " + name)))
    assert (result[name], result.fval) == pytest.approx((2.5, 21))


@pytest.mark.parametrize(
    "text",
    [
        LP.replace("Bounds", " q: y - [ 2 x * z - x ^2 ] >= -2\n i: x = 1 -> y <= 2\nBounds"),
        MPS.replace(" L need", " L need\n G q\n L i")
        .replace("y need 1", "y need 1 q 1\n y i 1")
        .replace("profit -10", "profit -10 q -2\n rhs i 2")
        .replace("ENDATA", "QCMATRIX q\n x z -1\n z x -1\n x x 1\nINDICATORS\n IF i x 1\nENDATA"),
    ],
    ids=["lp", "mps"],
)
def test_quadratic_constraints_and_indicators(load, text):
    program = load(text)
    row = program.get_quadratic_constraint("q")
    assert row.quadratic.to_dict(use_name=True) == {("x", "z"): -2, ("x", "x"): 1}
    assert (row.linear.to_dict(use_name=True), row.sense.name, row.rhs) == ({"y": 1}, "GE", -2)
    assert rows(program)["i"] == ({"x": 4, "y": 1}, "LE", 6)


def test_lazy_repeated_and_unnamed_rows(load):
    program = load(LP.replace("Bounds", " cap: x + x >= 1\nLazy Constraints\n y >= 2\nBounds"))
    assert rows(program)["cap_2"] == ({"x": 2}, "GE", 1)
    assert rows(program)["c5"] == ({"y": 1}, "GE", 2)


def test_rows_without_variables(load):
    program = load(LP.replace("Bounds", " a: 0 >= -1\n b: <= 3\nBounds"))
    assert (rows(program)["a"], rows(program)["b"]) == (({}, "GE", -1), ({}, "LE", 3))


def test_a_declared_binary_stays_one_whatever_its_bounds(load):
    program = load("min\n x\nst\n x >= -9\nbounds\n -3 <= x <= 5\nbinary\n x\nend")
    assert HighsOptimizer().solve(program).fval == 0


def test_fixed_format_with_spaces_ranges_and_spare_rows(load):
    program = load(
        "NAME          TWO WORDS\nROWS\n N  COST\n N  SPARE\n G  MY ROW\nCOLUMNS\n"
        "    MY VAR    COST               1.0   MY ROW             2D0\n"
        "    IDLE      SPARE              1.0\n"
        "RHS\n              MY ROW             3.0\n"
        "RANGES\n    RNG       MY ROW             4.0\nENDATA\n"
    )
    assert [variable.name for variable in program.variables] == ["MY VAR", "IDLE"]
    assert rows(program) == {
        "MY ROW_lower": ({"MY VAR": 2}, "GE", 3),
        "MY ROW_upper": ({"MY VAR": 2}, "LE", 7),
    }


def test_unreadable_files(load, tmp_path, monkeypatch):
    for path in (tmp_path, tmp_path / "missing.lp"):
        with pytest.raises(InputError, match="cannot be read"):
            read_model(path)
    with pytest.raises(InputError, match="gzip data is damaged"):
        load(gzip.compress(LP.encode())[:-9], "model.lp.gz")
    with pytest.raises(InputError, match="no variables"):
        load("min\nst\nend")
    monkeypatch.setattr(model_file, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MiB"):
        load(gzip.compress(b" " * 2**21), "model.lp.gz")


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_files_and_their_limits(load, packer, monkeypatch):
    packed = packer.compress(MPS.encode())
    assert HighsOptimizer().solve(load(packed, "model")).fval == pytest.approx(21)
    assert read_model(io.BytesIO(packed)).get_num_vars() == 4
    with pytest.raises(InputError, match="data is damaged or cut short"):
        load(packed[:-9], "model")
    monkeypatch.setattr(model_file, "MAX_TERMS", 1000)
    with pytest.raises(InputError, match="more than the limit of 1,000 terms"):
        load(packer.compress(b"min\n x" + b" + x" * 1001 + b"\nend"), "model")


def test_an_open_file_is_read_and_left_open(tmp_path):
    (tmp_path / "plan.lp").write_text(LP, encoding="utf-8")
    with (tmp_path / "plan.lp").open(encoding="utf-8") as file:
        assert read_model(file).name == "plan" and not file.closed
    assert HighsOptimizer().solve(read_model(io.StringIO(MPS))).fval == pytest.approx(21)


def test_reading_stops_when_the_time_is_up(tmp_path):
    (tmp_path / "long.lp").write_text("min\n x" + " + x" * 30_000 + "\nend")
    with pytest.raises(InputError, match="time limit passed before the file was read"):
        HighsOptimizer(time_limit=1e-6).solve(tmp_path / "long.lp")


def test_user_cuts_are_passed_over(load):
    lp = LP.replace("Bounds", "User Cuts\n cut: x + y <= 9\nBounds")
    mps = MPS.replace("COLUMNS", "USERCUTS\n L cut\nCOLUMNS").replace("y need 1", "y need 1 cut 1")
    for text in (lp, mps):
        assert "cut" not in rows(load(text))
        assert HighsOptimizer().solve(load(text)).fval == pytest.approx(21)


def test_a_small_file_takes_little_memory(load):
    load(LP)
    tracemalloc.start()
    try:
        load(LP)
        load(gzip.compress(MPS.encode()), "model.mps.gz")
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("text", "old", "new", "line"),
    [(LP, "Generals\n x", "Generals\n X", 12), (MPS, "UP b y", "UP b X", 20)],
    ids=["lp", "mps"],
)
def test_a_name_that_may_be_a_slip_is_read_with_a_warning(load, text, old, new, line):
    with pytest.warns(UserWarning, match=f"line {line}: variable 'X' is used nowhere else"):
        assert "X" in load(text.replace(old, new)).variables_index


def test_the_order_that_checkpoints_of_earlier_releases_depend_on(load):
    program = load(
        "min\n a + [ 2 c * b ] / 2 + 0 d\nst\n on = 1 -> e <= 1\n [ g * f ] + on >= -1\n"
        " a <= 1e30\n a <= 1e25\ngeneral\n on\nbounds\n h <= 1\n 2 <= e <= 4\n on <= 1\n"
        "semi\n e\nend"
    )
    assert list(program.variables_index) == [*"acbdegf", "on", "h", "e_on"]
    assert list(rows(program)) == ["e_min", "e_max", "indicator2", "c5"]
    assert list(program.quadratic_constraints_index) == ["c3"]


@pytest.mark.filterwarnings("ignore:.*misspelt")
@settings(max_examples=300)
@given(
    st.sampled_from([LP, MPS]),
    st.integers(0, len(MPS)),
    st.integers(0, 6),
    st.text("xy01 \n:[]*^<=>-+e.\\/é٣", max_size=4),
)
def test_damage_gives_a_model_or_an_input_error(tmp_path_factory, text, start, length, junk):
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(text[:start] + junk + text[start + length :], encoding="utf-8")
    try:
        assert read_model(path).get_num_vars() >= 3
    except InputError as error:
        assert 1 <= int(re.search(r": line (\d+): ", str(error))[1]) <= 30
