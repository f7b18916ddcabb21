"""Made-up flight plans as lists of rows, and a comparison of the flights that are read."""

import csv
from datetime import UTC, datetime

import numpy as np
import pyproj
from scipy.spatial.distance import pdist

from rarecore.models.aircraft.plan import load_plan

HEADER = "aircraft,time,x,y,altitude\n"
CROSSING = HEADER + "A,0,-80,0,35000\nA,20,80,0,35000\nB,0,14,-66,35000\nB,20,14,94,35000\n"
EPOCH = 1_533_135_600
_MAP = pyproj.Proj(proj="aeqd", ellps="WGS84", lat_0=47, lon_0=8)


def row(name, time, x, y, altitude):
    return {"aircraft": name, "time": time, "x": x, "y": y, "altitude": altitude}


def tracked_crossing(altitudes=(35_000, 35_000)):
    """The default plan with a row every 10 s: 121 rows of A, then 121 of B."""
    times = np.arange(121) / 6
    first = [row("A", t, 8 * t - 80, 0, altitudes[0]) for t in times]
    return first + [row("B", t, 14, 8 * t - 66, altitudes[1]) for t in times]


def random_track(rng, name, knots, altitude, step=10, lateness=0.0, turn_rate=1.0):
    """A track that turns (degrees a second) and climbs, with reports up to `lateness` s late."""
    seconds = np.arange(60 * step)
    turning = np.abs(seconds - rng.uniform(0, len(seconds))) < rng.uniform(0, 45)
    headings = rng.uniform(0, 2 * np.pi) + np.radians(turn_rate) * np.cumsum(turning)
    east, north = np.cumsum([np.sin(headings), np.cos(headings)], axis=1) * knots / 3600
    climb = np.clip(seconds - rng.uniform(0, 2 * len(seconds)), 0, 60) * 25
    x, y, start = *rng.uniform(-60, 60, 2), step * rng.integers(20)
    rows = []
    for second in seconds[::step]:
        seen = max(second - int(lateness * rng.random() ** 4), 0)
        height = altitude + 25 * round(climb[second] / 25 + rng.normal(0, 0.3))
        rows.append(row(name, (start + second) / 60, x + east[seen], y + north[seen], height))
    return rows


def geographic(rows, with_address=False):
    """The rows as the `traffic` library exports them. An address follows a name's first letter."""
    x, y = (1852 * np.array([each[axis] for each in rows]) for axis in "xy")
    return [
        {
            "timestamp": datetime.fromtimestamp(EPOCH + round(each["time"] * 60), UTC),
            **({"icao24": f"4b18{ord(each['aircraft'][0]):02x}"} if with_address else {}),
            "callsign": each["aircraft"],
            "latitude": round(latitude, 6),
            "longitude": round(longitude, 6),
            "altitude": each["altitude"],
        }
        for each, longitude, latitude in zip(rows, *_MAP(x, y, inverse=True), strict=True)
    ]


def save(folder, plan):
    """Write a plan, given as text or as rows, and return its path."""
    path = folder / "plan.csv"
    if isinstance(plan, str):
        path.write_text(plan)
        return path
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(plan[0]))
        writer.writeheader()
        writer.writerows(plan)
    return path


def load(folder, plan):
    return load_plan(save(folder, plan))


def assert_same_flights(plan, clean, nmi=0.01, feet=1.0):
    """The same aircraft fly at the same times, at the same distances and altitudes."""
    assert [flight.name for flight in plan.flights] == [flight.name for flight in clean.flights]
    points = []
    for flight, truth in zip(plan.flights, clean.flights, strict=True):
        np.testing.assert_allclose(flight.times[[0, -1]], truth.times[[0, -1]], atol=1e-6)
        points.append([np.interp(truth.times, flight.times, axis) for axis in flight.points.T])
    read, true = np.hstack(points).T, np.vstack([flight.points for flight in clean.flights])
    # The map's centre, and its north, move with the rows. Distances do not.
    assert np.abs(pdist(read[:, :2]) - pdist(true[:, :2])).max() <= nmi
    assert np.abs(read[:, 2] - true[:, 2]).max() <= feet
