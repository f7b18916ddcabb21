"""Read a flight plan: from a CSV file to flights that aircraft could fly, with notes on them."""

import functools
import os
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rarecore.models.aircraft import cleaning, gaps, identities, kinematics, units
from rarecore.models.aircraft.geometry import lengths
from rarecore.models.aircraft.plan_file import PlanFile
from rarecore.models.aircraft.reports import HORIZONTAL, VERTICAL, Aircraft, Reports
from rarecore.util.arrays import Floats, Integers
from rarecore.util.errors import InputError
from rarecore.util.textfiles import read_text

_TRUE = {"true", "t", "yes", "1", "1.0"}
# A process keeps this many prepared plans, so that a sweep over a few of them reads each once.
_KEPT_PLANS = 8


class PlanWarning(UserWarning):
    """A flight plan was cleaned, or has doubtful rows. The problem's `notes` say the same."""


@dataclass(frozen=True)
class Flight:
    """One aircraft's plan: rising times in minutes, and x, y (nmi) and altitude (feet) at each.

    `aliases` are the callsigns and the address that the file gives it, which others may share.
    """

    name: str
    times: Floats
    points: Floats
    aliases: tuple[str, ...] = ()

    @property
    def velocities(self) -> Floats:
        """The velocity on each leg. A flight of one row has one leg, and stands still."""
        if len(self.times) == 1:
            return np.zeros((1, 3))
        return kinematics.velocities(self.times, self.points)

    @property
    def headings(self) -> Floats:
        """The horizontal unit vector of each leg. At rest, it is the last or the next one flown."""
        velocities = self.velocities[:, :2]
        speeds = np.hypot(*velocities.T)
        moving = np.flatnonzero(speeds > 0)
        if not len(moving):
            return np.tile([1.0, 0.0], (len(velocities), 1))
        latest = np.searchsorted(moving, np.arange(len(speeds)), "right") - 1
        legs = moving[np.maximum(latest, 0)]
        return velocities[legs] / speeds[legs, np.newaxis]

    def position(self, times: Floats) -> Floats:
        """Return the planned x, y and altitude at each time."""
        return np.column_stack([np.interp(times, self.times, axis) for axis in self.points.T])


@dataclass(frozen=True)
class FlightPlan:
    """The flights of a file.

    Attributes:
        flights: Sorted by name, with times counted from the earliest.
        summary: A sentence on what was read: the aircraft, period, heights and speeds.
        notes: A sentence on each kind of row that was cleaned, or that is doubtful.
    """

    flights: list[Flight]
    summary: str
    notes: list[str]


def open_plan(plan: Path | None) -> FlightPlan:
    """Return the flights that a model's argument `plan` names."""
    if plan is not None and not isinstance(plan, str | os.PathLike):
        raise InputError(f"plan must be the path of a CSV file, not {plan!r}.")
    return _crossing() if plan is None else load_plan(Path(plan))


def warn_of_notes(plan: FlightPlan, stacklevel: int) -> None:
    """Give the plan's notes as one warning, if it has any. The level counts from the caller."""
    if plan.notes:
        lines = ["rarecore has notes on this flight plan:", *plan.notes]
        warnings.warn("\n  ".join(lines), PlanWarning, stacklevel=stacklevel + 1)


def _crossing() -> FlightPlan:
    """Return two aircraft at 480 knots, on tracks at right angles, that pass 19.8 nmi apart."""
    times, level = np.array([0.0, 20.0]), 35_000.0
    flights = [
        Flight("A", times, np.array([[-80, 0, level], [80, 0, level]])),
        Flight("B", times, np.array([[14, -66, level], [14, 94, level]])),
    ]
    return FlightPlan(flights, f"The default plan has {_describe(flights)}.", [])


def read_plan(path: Path) -> list[Flight]:
    """Return the flights of `load_plan`, without its notes."""
    return list(load_plan(path).flights)


def load_plan(path: Path) -> FlightPlan:
    """Read and clean a plan, or raise an `InputError` that names a row and what is wrong.

    The file is read at every call, so that a change is never missed and a study sees that its
    builder has read it. The rest is done once for each text, so the result must not be changed.
    """
    return _prepare(path, read_text(path, "flight plan"))


@functools.lru_cache(maxsize=_KEPT_PLANS)
def _prepare(path: Path, text: str) -> FlightPlan:
    """Return the plan that a file's text holds. The path serves the messages alone."""
    reports = Reports(PlanFile(path, text))
    airborne = _airborne_rows(reports)
    is_timed = ~np.isnan(reports.times[airborne])
    fleet = identities.group_rows(reports, airborne[is_timed])
    tracked = [a for a in fleet if kinematics.is_surveillance(reports.times[a.rows])]
    surveillance = sum(len(aircraft.rows) for aircraft in tracked) > len(airborne) / 2
    _drop_untimed(reports, airborne[~is_timed], {aircraft.name for aircraft in tracked})
    if tracked:
        fleet = identities.join_renamed(reports, fleet)
    identities.check_names(reports, fleet, surveillance)
    fleet = _clean(reports, fleet, surveillance)
    if len(fleet) < 2:
        held = "one aircraft" if fleet else "no aircraft in flight"
        raise InputError(
            " ".join([f"{path} holds {held}, but a plan needs at least two.", *reports.notes()])
        )
    gaps.note_continuations(reports, fleet)
    reports.centre_map(_with_repeats(reports, fleet, airborne))
    flights = _flights(reports, fleet)
    first = min((aircraft.rows[0] for aircraft in fleet), key=lambda row: reports.times[row])
    start = reports.file.cells("timestamp")[first]
    return FlightPlan(flights, f"{path.name} has {_describe(flights, start)}.", reports.notes())


def _airborne_rows(reports: Reports) -> Integers:
    """Return the rows that are not marked as on the ground, where no minimum applies."""
    on_ground = np.array([cell.lower() in _TRUE for cell in reports.file.cells("on_ground")])
    reports.note("Dropped rows that are marked as on the ground", np.flatnonzero(on_ground))
    return np.flatnonzero(~on_ground)


def _with_repeats(reports: Reports, fleet: list[Aircraft], rows: Integers) -> Integers:
    """Return those of the rows whose position was kept, repeated rows included."""
    kept = np.concatenate([aircraft.rows for aircraft in fleet])
    return rows[np.isin(reports.points[rows, 0], reports.points[kept, 0])]


def _drop_untimed(reports: Reports, rows: Integers, tracked: set[str]) -> None:
    """Note the rows without a time, or refuse one that no surveillance track can spare."""
    names, addresses = reports.file.cells("name"), reports.file.cells("address")
    for row in rows:
        if names[row] not in tracked and not (addresses[row] and tracked):
            heading = reports.file.headings.get("time") or reports.file.headings["timestamp"]
            raise reports.file.error(row, f"{heading} is empty. Fill it in, or remove the row")
        reports.note("Dropped rows without a time", [row], names[row])


def _clean(reports: Reports, fleet: list[Aircraft], surveillance: bool) -> list[Aircraft]:
    """Return one `Aircraft` for each flight, whose remaining values it could have flown.

    `surveillance` tells whether most of the plan is such data, which settles it for short tracks.
    """

    def is_tracked(aircraft: Aircraft) -> bool:
        """Tell whether the aircraft's rows are surveillance data, and not waypoints."""
        times = reports.times[aircraft.rows]
        is_dense = kinematics.usual_step(times) <= kinematics.MAX_SURVEILLANCE_STEP
        return is_dense and (surveillance or kinematics.is_surveillance(times))

    is_incomplete = np.isnan(reports.points.sum(axis=1))
    fleet = [cleaning.drop_repeats(reports, aircraft, is_tracked(aircraft)) for aircraft in fleet]
    units.check_units(reports, fleet)
    position_times = reports.file.cells("position_time")
    flights = []
    for aircraft in fleet:
        rows = aircraft.rows
        what = "Ignored empty cells, and followed the rows around them"
        reports.note(what, rows[is_incomplete[rows]], aircraft.name)
        if is_tracked(aircraft):
            flights += _clean_track(reports, aircraft, position_times)
        else:
            cleaning.check_waypoints(reports, aircraft)
            flights += gaps.split_flights(reports, aircraft, surveillance=False)
    for flight in flights:
        cleaning.check_flyable(reports, flight)
        cleaning.note_supersonic_legs(reports, flight)
    return flights


def _clean_track(reports: Reports, aircraft: Aircraft, position_times: list[str]) -> list[Aircraft]:
    """Return the flights of a surveillance track, without its stale and outlying values."""
    rows, points = aircraft.rows, reports.points
    points[rows[np.isnan(points[rows, HORIZONTAL]).any(axis=1)], HORIZONTAL] = np.nan
    too_high = rows[np.abs(points[rows, 2]) > cleaning.CEILING]
    points[too_high, VERTICAL] = np.nan
    reports.note("Dropped altitudes at which no aircraft flies", too_high, aircraft.name)
    cleaning.drop_stale(reports, aircraft, position_times)
    flights = []
    for flight in gaps.split_flights(reports, aircraft, surveillance=True):
        for limits in (kinematics.POSITION, kinematics.ALTITUDE):
            cleaning.drop_outliers(reports, flight, limits)
        gaps.note_holes(reports, flight)
        flights.append(cleaning.trim(reports, flight))
    return [flight for flight in flights if len(flight.rows)]


def _flights(reports: Reports, fleet: list[Aircraft]) -> list[Flight]:
    """Return the flights by name. The later ones that share a name are numbered from 2."""
    times = reports.times - min(reports.times[aircraft.rows[0]] for aircraft in fleet)
    counts: Counter[str] = Counter()
    flights = []
    for aircraft in sorted(fleet, key=lambda aircraft: (times[aircraft.rows[0]], aircraft.names)):
        name, rows = aircraft.name, aircraft.rows
        counts[name] += 1
        if counts[name] > 1:
            name = f"{name} ({counts[name]})"
            reports.note("Numbered the flights that share a name", rows[:1], name)
        points = cleaning.fill(times[rows], reports.points[rows])
        flights.append(Flight(name, times[rows], points, tuple(aircraft.names)))
        points.flags.writeable = flights[-1].times.flags.writeable = False  # Models share them.
    return sorted(flights, key=lambda flight: flight.name)


def _describe(flights: list[Flight], start: str = "") -> str:
    """Return the number of aircraft, the period from `start`, the heights and the mean speeds."""
    duration = max(flight.times[-1] for flight in flights)
    altitudes = np.concatenate([flight.points[:, 2] for flight in flights])
    speeds = [
        lengths(np.diff(flight.points[:, HORIZONTAL], axis=0)).sum() / np.ptp(flight.times)
        for flight in flights
        if len(flight.times) > 1
    ]
    text = f"{len(flights)} aircraft over {round(duration, 2):,g} minutes"
    text += f" from {start}" if start else ""
    text += f", at {_format_range(altitudes)} ft"
    if speeds:
        text += f" and mean speeds of {_format_range(np.array(speeds) / kinematics.KNOT)} kt"
    return text


def _format_range(values: Floats) -> str:
    """Return the least and the greatest value as whole numbers, or one if they are the same."""
    return " to ".join(dict.fromkeys(f"{value:,.0f}" for value in (values.min(), values.max())))
