"""No name, parameter or flag of a release goes, moves or becomes required."""

from pathlib import Path

from support.surface import surface


def test_every_released_name_parameter_and_flag_is_still_there():
    released = (Path(__file__).parent / "released_names.txt").read_text().splitlines()
    assert "SlackCyclingOptimizer(min_eigen_solver) at 0" in released
    assert sorted(set(released) - surface()) == []
