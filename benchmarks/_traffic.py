"""Seeded synthetic traffic of any size, at one density."""

import math
from pathlib import Path

import numpy as np

SIDE = 160.0  # Of the square sector, in nautical miles
FLIGHTS_AN_HOUR = 30
LEVELS = np.arange(33_000, 39_000, 1000)
CLIMBING_SHARE = 0.3
# The plan keeps aircraft this far apart, in nautical miles, unless a flight level separates them.
PLANNED_SEPARATION = 15.0


def write_traffic(path: Path, size: int, seed: int, wider: bool = False) -> Path:
    """Write a plan of flights that cross a sector, with one turn each, and some with a climb.

    A flight is drawn again until it is clear of the earlier ones. More flights take a longer
    period, or if `wider` a larger area in the same hour.
    """
    rng = np.random.default_rng(seed)
    growth = size / FLIGHTS_AN_HOUR
    minutes, spread = (60, SIDE * (math.sqrt(growth) - 1)) if wider else (60 * growth, 0)
    flights = np.empty((size, 4, 4))
    for index, start in enumerate(np.sort(rng.uniform(0, minutes, size))):
        flying = flights[:index][flights[:index, -1, 0] >= start]
        while True:
            flights[index] = _draw_flight(start, rng.uniform(0, spread, 2), rng)
            if _is_clear(flights[index], flying):
                break
    names = rng.permutation(size)  # Callsigns do not come in order of time.
    rows = [
        f"F{name:04},{time:.3f},{x:.3f},{y:.3f},{altitude:.0f}"
        for name, flight in zip(names, flights, strict=True)
        for time, x, y, altitude in flight
    ]
    path.write_text("\n".join(["aircraft,time,x,y,altitude", *rows]))
    return path


def _draw_flight(start: float, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return four rows of time, x, y and altitude. The second is a turn, and begins any climb."""
    entry = rng.uniform(0, 2 * math.pi)
    angles = np.array([entry, entry + math.pi + rng.uniform(-0.9, 0.9)])
    first, last = centre + SIDE / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    turn = first + rng.uniform(0.3, 0.6) * (last - first) + rng.normal(0, 6, 2)
    points = np.array([first, turn, turn + 0.3 * (last - turn), last])
    lengths = np.hypot(*np.diff(points, axis=0).T)
    times = start + np.cumsum([0, *lengths]) / rng.uniform(7, 8.2)
    climb = rng.choice([-2000, 2000]) * (rng.random() < CLIMBING_SHARE)
    return np.column_stack([times, points, rng.choice(LEVELS) + climb * np.array([0, 0, 1, 1])])


def _is_clear(flight: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether a flight keeps the planned separation from the others, looking every second."""
    times = np.arange(flight[0, 0], flight[-1, 0], 1 / 60)

    def track(rows: np.ndarray) -> np.ndarray:
        return np.array([np.interp(times, rows[:, 0], axis, right=np.nan) for axis in rows.T[1:]])

    own, reach = track(flight), [PLANNED_SEPARATION, PLANNED_SEPARATION, 999]
    is_near = others[:, :, 1:].min(axis=1) < flight[:, 1:].max(axis=0) + reach
    is_near &= others[:, :, 1:].max(axis=1) > flight[:, 1:].min(axis=0) - reach
    for other in others[is_near.all(axis=1)]:
        x, y, height = own - track(other)
        if ((np.hypot(x, y) < PLANNED_SEPARATION) & (np.abs(height) < 999)).any():
            return False
    return True
