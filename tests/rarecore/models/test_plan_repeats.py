"""Rows of one aircraft at one time, which complete each other."""

import pytest

from tests.support.flight_plans import assert_same_flights, geographic, load, tracked_crossing


@pytest.mark.parametrize("empty", [("latitude", "longitude"), ("longitude",), ("altitude",)])
@pytest.mark.parametrize("spacing", [1, 60], ids=["surveillance", "waypoints"])
def test_a_repeat_fills_the_empty_cells_of_the_row_before_it(tmp_path, empty, spacing):
    crossing = tracked_crossing()
    rows = geographic(crossing[:121:spacing] + crossing[121::spacing])
    clean = load(tmp_path, rows)
    plan = load(tmp_path, [rows[1] | dict.fromkeys(empty, ""), *rows])
    assert_same_flights(plan, clean)
    assert any("Dropped repeated rows" in note for note in plan.notes)
