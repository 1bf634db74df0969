"""One model in many spellings: each is read as that model, or refused with its line."""

import re
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_mbo import HighsOptimizer, InputError, read_model
from qiskit_mbo.problems.mixed_binary_program import to_arrays
from support.writers import ODD_NAMES

NAMES = [*ODD_NAMES, "End", "Bin", "Generals", "SOS", "bound", "integer", "x[New York]", "a.b"]
HEADINGS = [
    ["Maximize", "Subject To", "Bounds", "Generals", "Binaries", "End"],
    ["max", "st", "bounds", "gen", "bin", "end"],
    ["maximise", "s.t.", "bound", "general", "binary", "end"],
    ["MAXIMUM", "SUCH THAT", "BOUNDS", "INTEGERS", "BINARIES", "END"],
]


def spell(rng, names, costs, rows, indent):
    """An LP file for: an integer in [−2, 5], two binaries, a free variable; −1 ≤ each row ≤ 4."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def expression(values):
        words = []
        for name, value in zip(names, values, strict=True):
            size = abs(value)
            number = pick(f"{size} ", f"{size}.0 * ", f"{10 * size}e-1 ", f".{size}E+1 ")
            sign = "-" if value < 0 else pick("+", "+", "- -") if words else pick("", "+")
            words += [sign, pick("", " "), pick("", number) if size == 1 else number, name]
            words.append(pick(" ", " ", " \\ note\n" + indent, "\n" + indent))
        return "".join(words)

    def at_most():
        return pick(" <= ", "<=", " =< ", " < ")

    sense, subject, bounds, generals, binaries, end = pick(*HEADINGS)
    whole, first, second, free = names
    entries = {sense: [pick("", "obj: ") + expression(costs) + "+ 7"], subject: []}
    for row in rows:
        label = pick("", f"{pick(*names)}: ")
        entries[subject] += pick(
            [f"{label}-1{at_most()}{expression(row)}{at_most()}4"],
            [f"{label}{expression(row)}+ 2 >= 1", f"{expression(row)}{at_most()}+4"],
        )
    entries[bounds] = [
        *pick([f"-2{at_most()}{whole}{at_most()}5"], [f"{whole} >= - 2", f"5 >= {whole}"]),
        pick(f"{free} free", f"{free} Free", f"-inf <= {free} <= +Infinity", f"{free} >= -1e30"),
    ]
    lists = [(generals, [whole]), (binaries, pick([first, second], [f"{first} {second}"]))]
    entries |= pick(lists, lists[::-1])
    sections = [[title, *(indent + line for line in lines)] for title, lines in entries.items()]
    return "\n".join([*(line for section in sections for line in section), end])


@settings(max_examples=200)
@given(st.integers(0, 10**9), st.sampled_from(["", " "]))
def test_lp_spellings(tmp_path_factory, seed, indent):
    rng = np.random.default_rng(seed)
    names = rng.permutation(NAMES)[:4].tolist()
    costs, *rows = rng.choice([-3, -1, 1, 2], (3, 4)).tolist()
    path = tmp_path_factory.getbasetemp() / "spelt.lp"
    path.write_text(spell(rng, names, costs, rows, indent))
    try:
        arrays = to_arrays(read_model(path))
    except InputError as error:
        # Only without indents can a name be taken for a heading.
        assert not indent and re.search(r"line \d+", str(error))
        return
    assert list(arrays.names) == names
    assert (list(arrays.lower), list(arrays.upper)) == ([-2, 0, 0, -inf], [5, 1, 1, inf])
    assert list(arrays.integral) == [True, True, True, False]
    assert [-arrays.constant, *-arrays.costs] == [7, *costs]
    assert arrays.rows.toarray().tolist() == [rows[0], rows[0], rows[1], rows[1]]
    assert (list(arrays.row_lower), list(arrays.row_upper)) == ([-1, -inf] * 2, [inf, 4] * 2)


def mps(bounds="", more="", marker=False, column=" x cost -1 room 1"):
    if marker:
        column = f" m 'MARKER' 'INTORG'\n{column}\n m 'MARKER' 'INTEND'"
    return (
        f"NAME\nROWS\n N cost\n L room\nCOLUMNS\n{column}\n y cost -2 room 2\n S1 cost -3 room 4\n"
        f"RHS\n rhs room 9.5\nBOUNDS\n UP b y 1\n UP b S1 1\n{bounds}\n{more}\nENDATA"
    )


@pytest.fixture
def load(tmp_path):
    def read(text):
        (tmp_path / "model").write_text(text)
        return read_model(tmp_path / "model")

    return read


@pytest.mark.parametrize(
    ("text", "kind", "lower", "upper"),
    [
        (mps(marker=True), "BINARY", 0, 1),
        (mps(" LO b x 0", marker=True), "INTEGER", 0, 1e20),
        (mps(" LI b x -10E20\n UI b x 1e+30"), "INTEGER", -1e20, 1e20),
        (mps(" FX b x 1\n BV b x"), "BINARY", 1, 1),
        (mps(" BV b x 1.\n UP b x 0"), "BINARY", 0, 0),
        (mps(" BV x 1"), "BINARY", 0, 1),
        (mps(" MI b x -1e+30\n UP b x -3 $ why not"), "CONTINUOUS", -1e20, -3),
        (mps(" LO b x 2\n SC b x 5", marker=True), "INTEGER", 0, 5),
        (mps(column=" x room 0 $ empty column"), "CONTINUOUS", 0, 1e20),
        (mps(column=" x room 0 room 1D-13"), "CONTINUOUS", 0, 1e20),
        ("min\n x\nbounds\n x <= 3\n x Free\nend", "CONTINUOUS", -1e20, 3),
        ("Subject To\n x + y = 1\nBinaries\n x y\nEnd", "BINARY", 0, 1),
        ("min\n x + gen\nst\nbounds\n x <= 4\nbin\ngen\nsemi\nend", "CONTINUOUS", 0, 4),
    ],
    ids=range(13),
)
def test_ways_to_bound_a_variable(load, text, kind, lower, upper):
    x = load(text).get_variable("x")
    assert (x.vartype.name, x.lowerbound, x.upperbound) == (kind, lower, upper)


@pytest.mark.parametrize(
    "section",
    [
        "SOS\n S2 set\n    x 1\n    S1 3\n    y 2",
        "SOS\n S2 SOS set 1\n    set x 1\n    set y 2\n    set S1 3",
        "SETS\n S2\n    x:1\n    y:2\n    S1:3",
    ],
)
def test_ways_to_write_a_set_in_mps(load, section):
    result = HighsOptimizer().solve(load(mps(" UP b x 2", section)))
    assert (result.fval, result.x[:3].tolist()) == (-5, [0, 1, 1])


@pytest.mark.parametrize(
    ("kind", "span", "limits"),
    [("L", -2, [7.5, 9.5]), ("G", -2, [9.5, 11.5]), ("E", 2, [9.5, 11.5]), ("E", -2, [7.5, 9.5])],
)
def test_ranges_in_mps(load, kind, span, limits):
    text = mps(more=f"RANGES\n r room {span}").replace(" L room", f" {kind} room")
    assert [row.rhs for row in load(text).linear_constraints] == limits
