"""The flights of a plan, the distribution of their position errors, and the pairs to watch."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rarecore.models.aircraft.pairs import Pairs, overlapping, periods
from rarecore.models.aircraft.plan import Flight, open_plan, warn_of_notes
from rarecore.util import validate
from rarecore.util.arrays import Flags, Floats, Integers
from rarecore.util.errors import InputError

_MAX_STEPS = 1_000_000  # A plan with times in the wrong unit could otherwise fill the memory.


class Track:
    """A flight, linear between its rows, whose error starts at zero at the first.

    From age s to s + dt the error gains independent Gaussian increments along and across the
    present track, of variance rate^2 ((s + dt)^2 - s^2). Covariances are rows of (xx, xy, yy).
    """

    def __init__(self, flight: Flight, along: float, cross: float) -> None:
        self.times = flight.times
        self._flight = flight
        self.first, self.last = float(flight.times[0]), float(flight.times[-1])
        self._velocities = flight.velocities
        east, north = flight.headings.T
        self._rates = np.column_stack(
            [
                (along * east) ** 2 + (cross * north) ** 2,
                (along**2 - cross**2) * east * north,
                (along * north) ** 2 + (cross * east) ** 2,
            ]
        )
        gains = self._rates[: len(self.times) - 1] * np.diff(self._ages(self.times) ** 2, axis=0)
        self._at_rows = np.vstack([np.zeros(3), np.cumsum(gains, axis=0)])

    def position(self, times: Floats) -> Floats:
        """Return the planned x, y and altitude at each time."""
        return self._flight.position(times)

    def velocity(self, times: Floats) -> Floats:
        """Return the planned velocity at each time."""
        return self._velocities[self._leg(times)]

    def covariance(self, times: Floats) -> Floats:
        """Return the covariance of the horizontal error at each time."""
        leg = self._leg(times)
        gain = self._ages(times) ** 2 - self._ages(self.times[leg]) ** 2
        return self._at_rows[leg] + self._rates[leg] * gain

    def _leg(self, times: Floats) -> Integers:
        """Return the index of the leg, between two waypoints, that is flown at each time."""
        legs = np.searchsorted(self.times, times, side="right") - 1
        return np.clip(legs, 0, len(self._velocities) - 1)

    def _ages(self, times: Floats) -> Floats:
        """Return the minutes in flight at each time, as a column."""
        return (np.clip(times, self.first, self.last) - self.first)[:, np.newaxis]


class Traffic:
    """The checked arguments that the aircraft models share.

    Attributes:
        tracks: The plan's flights, with their errors.
        pairs: The watched pairs that fly at the same time.
        n_watched: The number of all the watched pairs.
        grid: The multiples of `dt`, from the plan's first row to its last.
        notes: What was read from the plan, and what was cleaned in it.
    """

    def __init__(
        self,
        plan: Path | None,
        aircraft: str | Sequence[str] | None,
        along: float,
        cross: float,
        dt: float,
        continuous: bool,
    ) -> None:
        along = validate.number("along", along, at_least=0)
        cross = validate.number("cross", cross, at_least=0)
        self.dt = validate.number("dt", dt, above=0)
        self.continuous = validate.flag("continuous", continuous)
        loaded = open_plan(plan)
        self.notes = [loaded.summary, *loaded.notes]
        self.tracks = [Track(flight, along, cross) for flight in loaded.flights]
        self.pairs, self.n_watched = _select_pairs(loaded.flights, aircraft)
        duration = max(track.last for track in self.tracks)
        if duration / self.dt > _MAX_STEPS:
            raise InputError(
                f"The plan lasts {duration:g} minutes, which is over {_MAX_STEPS} steps of "
                f"dt={self.dt:g}. Check that its times are in minutes, or raise dt."
            )
        self.grid = snap(np.arange(int(duration / self.dt + 1e-6) + 1, dtype=np.float64) * self.dt)
        warn_of_notes(loaded, stacklevel=3)  # That is the caller of the model.


def _select_pairs(flights: list[Flight], aircraft: str | Sequence[str] | None) -> tuple[Pairs, int]:
    """Return the selected pairs that fly at the same time, and the number of all selected ones."""
    ones, others = _select_sides(flights, aircraft)
    n_both = int((ones & others).sum())
    # Without the flights that would be paired with themselves, and the pairs counted twice
    count = int(ones.sum() * others.sum()) - math.comb(n_both + 1, 2)
    if not count:
        assert aircraft is not None
        raise InputError(
            f"{aircraft[0]} and {aircraft[1]} are one aircraft. Name two different ones."
        )
    together = overlapping(snap(periods(flights)))
    is_selected = (ones[together] & others[together[:, ::-1]]).any(axis=1)
    return Pairs(flights, together[is_selected]), count


def _select_sides(flights: list[Flight], aircraft: str | Sequence[str] | None) -> Flags:
    """Flag, in two rows, the flights that may be a pair's one aircraft and its other.

    A name in the argument `aircraft` means all the flights that have it.
    """
    names_of = [(flight.name, *flight.aliases) for flight in flights]
    known = dict.fromkeys(name for names in names_of for name in names)
    sides = np.ones((2, len(flights)), np.bool_)
    if aircraft is None or (aircraft == "all" and "all" not in known):
        return sides
    names = list(aircraft) if isinstance(aircraft, list | tuple) else [aircraft]
    if len(names) not in (1, 2) or names[1:] == names[:1]:
        raise InputError(f"aircraft must be one name or two different ones, not {aircraft!r}.")
    validate.known_names(map(str, names), known, "The plan", "aircraft")
    sides[: len(names)] = [[str(name) in own for own in names_of] for name in names]
    return sides


def snap(times: Floats) -> Floats:
    """Round to 6 microseconds, so that times which differ by rounding alone are one."""
    return np.round(times, 7)
