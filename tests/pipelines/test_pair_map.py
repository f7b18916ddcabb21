"""A study of collisions: what its store holds of the pairs, and how its report shows them."""

import html

import numpy as np
from harness import ROOT
from studies import write

from pipelines import plot, run_study, write_report
from storage import open_store

ODD = "<b>$Öst$ 1"
STUDY = """
    seed = 1
    replicates = 2
    [model]
    use = "aircraft_collision"
    plan = "sector.csv"
    [methods.aloe]
    samples = 2000
    [sweep]
    horizontal_error = [10, 1]
"""


def test_the_riskiest_pair_is_named_and_marked_where_it_meets(tmp_path):
    plan = (ROOT / "examples/sector.csv").read_text().replace("East 1", ODD)
    (tmp_path / "sector.csv").write_text(plan, "utf-8")
    store = tmp_path / "out.zarr"
    run_study(write(tmp_path / "study.toml", STUDY), store, workers=0)

    tree = open_store(store)
    traffic = tree["traffic"].dataset
    ratio = traffic["risk_per_flight_hour"] * traffic["flight_hours"] / tree["estimate"]
    assert np.allclose(ratio, 2)

    panel = plot(store, "map", at={"horizontal_error": 10}).axes[0]
    names = tree["labels"]["event_name"].values[0, 0, 0]
    shares = tree["union"]["risk_share"].values[0, 0].mean(axis=0)
    first = shares.argmax()
    legend = [text.get_text().replace(r"\$", "$") for text in panel.get_legend().get_texts()]
    assert legend[0].startswith(f"1. {names[first]}: ")
    assert any(ODD in line for line in legend)
    place = [traffic[name].values[0, 0, 0, first] for name in ("pair_x", "pair_y")]
    assert list(panel.texts[0].get_position()) == place

    write_report(store, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert 'id="pairs"' in page
    assert 'id="flight-hours"' in page
    assert html.escape(ODD) in page
    assert ODD not in page


def test_the_map_of_critical_paths_names_its_aircraft(tmp_path):
    study = """
        seed = 1
        [model]
        use = "aircraft_separation"
        separation = 12
        [methods.adaptive_splitting]
        particles = 100
        event_samples = 5
    """
    store = run_study(write(tmp_path / "study.toml", study), tmp_path / "out", workers=0).store
    legend = plot(store, "map").axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["A", "B"]
