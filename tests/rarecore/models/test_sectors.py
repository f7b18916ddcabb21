"""Many aircraft: what a model holds follows the encounters, and what it leaves out is bounded."""

import itertools
import math
import os

import numpy as np
import pytest
from harness import assert_same_mean

import rarecore as rc
from rarecore.core import file_reads
from rarecore.models import aircraft_collision, aircraft_separation
from rarecore.models.aircraft import encounters, swept_volumes, tables
from rarecore.models.aircraft.encounters import find_encounters
from rarecore.models.aircraft.pairs import Pairs, overlapping
from rarecore.models.aircraft.plan import load_plan
from rarecore.models.aircraft.traffic import Traffic
from rarecore.models.aircraft.zones import Zone
from rarecore.util.streams import Stream

HEADER = "aircraft,time,x,y,altitude\n"


def crossings(path, count, minutes=6, miles=0):
    """Write pairs that cross at various distances, each some minutes and miles after the last."""
    rng = np.random.default_rng(0)
    rows, names = [], rng.permutation(2 * count).reshape(-1, 2)
    for index, (one, other) in enumerate(names):
        time, x, miss = index * minutes, index * miles, rng.uniform(12, 16)
        rows += [f"F{one},{time},{x - 40},0,35000", f"F{one},{time + 10},{x + 40},0,35000"]
        rows += [
            f"F{other},{time + 1},{x + miss},-32,35000",
            f"F{other},{time + 10},{x + miss},40,35000",
        ]
    path.write_text(HEADER + "\n".join(rows))
    return path


def test_overlapping_periods_are_those_that_share_an_instant():
    periods = np.sort(np.random.default_rng(0).integers(0, 30, (40, 2)), axis=1)
    expected = [
        [a, b]
        for a, b in itertools.combinations(range(40), 2)
        if periods[[a, b], 0].max() <= periods[[a, b], 1].min()
    ]
    assert overlapping(periods).tolist() == expected


def test_the_tables_grow_with_the_period_and_the_state_does_not(tmp_path):
    short, long = (
        aircraft_separation(crossings(tmp_path / "plan.csv", count), dt=0.5) for count in (48, 96)
    )
    assert long.ndim == short.ndim
    sizes = [sum(map(np.size, event.process.params)) for event in (short, long)]
    assert sizes[1] < 2.2 * sizes[0]


def test_paths_are_as_if_every_aircraft_were_followed_from_the_start(tmp_path, monkeypatch):
    path = crossings(tmp_path / "plan.csv", 8)

    def simulate():
        event = aircraft_separation(path, dt=0.5)
        rng = Stream.from_seed(0).generator()
        particles, seen = event.launch(50, rng), []
        for _ in range(event.last_step):
            particles = event.advance(particles, rng, steps=1).particles
            states, steps = particles.states, particles.steps
            seen += [particles.heights, particles.scores, event.parts.find(states, steps)]
            seen.append(event.to_display(states, steps, steps)[0].ravel())
        return event.ndim, np.concatenate(seen)

    ndim, seen = simulate()
    monkeypatch.setattr(tables, "_departure", lambda *_: -math.inf)
    monkeypatch.setattr(
        tables, "_spans", lambda _, __, times: np.tile([0, len(times) - 1], (16, 1))
    )
    full_ndim, expected = simulate()
    assert ndim < full_ndim == 1 + 4 * 16
    np.testing.assert_array_equal(seen, expected)


@pytest.mark.parametrize("look_ahead", [0.0, 8.0])
def test_the_boxes_drop_no_encounter(tmp_path, monkeypatch, look_ahead):
    traffic = Traffic(crossings(tmp_path / "plan.csv", 12, 0, 45), None, 0.25, 0.2, 1.0, True)
    zones = [Zone(distance, 900, look_ahead) for distance in (0.1, 5, 20, 1000)]

    def intervals():
        return {
            each.pair: each.starts.tolist() for each in find_encounters(traffic, zones[1], zones)
        }

    monkeypatch.setattr(encounters, "_PAIRS_IN_A_BLOCK", 1)  # The first block is never screened.
    found = intervals()
    monkeypatch.setattr(Pairs, "box_gaps", lambda self, _: np.zeros((2, len(self.aircraft))))
    assert 12 < len(found) < 100
    assert found == intervals()


@pytest.mark.parametrize("law", [{}, {"tails": "gaussian", "gross_share": 1e-3}])
def test_pairs_that_are_pruned_whole_are_within_the_bound(tmp_path, monkeypatch, law):
    path = crossings(tmp_path / "plan.csv", 6, 0, 100)
    whole = aircraft_collision(path, **law)
    monkeypatch.setattr(swept_volumes, "_LEADING_PAIRS", 6)
    pruned = aircraft_collision(path, **law)
    assert_same_mean(*(rc.estimate(each, rc.Aloe(), rng=0) for each in (whole, pruned)), cap=0.05)

    # With this allowance, only the leading pairs remain.
    monkeypatch.setattr(swept_volumes, "_NEGLIGIBLE_PAIRS", 1e30)
    is_kept, log_bound = swept_volumes.prune_pairs(whole.pairs, whole.errors, *whole.size)
    monkeypatch.setattr(swept_volumes, "_NEGLIGIBLE", 1e-300)
    dropped = swept_volumes.find_stretches(whole.pairs.flights, whole.pairs.aircraft[~is_kept])
    volumes, _ = swept_volumes.find_volumes(dropped, whole.errors, *whole.size)
    assert np.logaddexp.reduce(volumes.log_risks) < log_bound < 0


def test_a_plan_is_prepared_once_but_read_every_time(tmp_path):
    path = crossings(tmp_path / "plan.csv", 1)
    first = aircraft_collision(path).pairs.flights
    with file_reads.watching() as watch:
        assert aircraft_collision(path, horizontal_error=1).pairs.flights is first
    assert file_reads.absolute(path) in watch.files

    before = path.stat()  # The edit keeps the file's size and its times.
    path.write_text(path.read_text().replace("35000", "36000"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert load_plan(path).flights[0].points[0, 2] == 36000


def test_a_prepared_plan_warns_each_time(tmp_path):
    path = crossings(tmp_path / "plan.csv", 1)
    path.write_text(f"{path.read_text()}\n{path.read_text().split()[-1]}")
    for model in (aircraft_collision, aircraft_separation):
        with pytest.warns(UserWarning, match="Dropped repeated rows"):
            model(path)
