"""Decide whether a long time between two rows is a leg, or the pause between two flights.

`test_plan_cleaning.py` checks the constants.
"""

import numpy as np

from rarecore.models.aircraft import kinematics
from rarecore.models.aircraft.geometry import lengths
from rarecore.models.aircraft.kinematics import KNOT
from rarecore.models.aircraft.reports import HORIZONTAL, Aircraft, Reports
from rarecore.util.arrays import Floats

# In minutes. A shorter silence in surveillance data is a hole in the coverage.
_MIN_PAUSE = 10.0
_MIN_WAYPOINT_PAUSE = 30.0  # Between waypoints, a shorter wait may stand for a holding pattern.
_SLOW = 0.6  # A gap that is crossed at under this fraction of the speeds around it is not flown.
_REVERSAL = -0.5  # Nor is one whose direction has this cosine with the tracks on both sides.
# An aircraft that cruises this fast is no helicopter, and cannot fly under the next speed.
_MIN_AEROPLANE_CRUISE = 200 * KNOT
_STALL_SPEED = 100 * KNOT
_HIGH_STALL_SPEED = 200 * KNOT  # The same above the next altitude, in feet
_HIGH = 25_000.0
# A hole of this many usual steps is pointed out if the track around it leads this far, in nautical
# miles, from the straight line across it. So is a flight that begins this near another's line.
_MIN_HOLE_STEPS = 2.5
_MAX_HOLE_DEVIATION = 1.0


def split_flights(reports: Reports, aircraft: Aircraft, surveillance: bool) -> list[Aircraft]:
    """Return the aircraft's flights: its rows, cut at each gap that it cannot have flown."""
    rows = reports.known(aircraft.rows, HORIZONTAL)
    times, points = reports.times[rows], reports.points[rows]
    cuts = []
    for leg in np.flatnonzero(np.diff(times) > _MIN_PAUSE).tolist():
        if surveillance:
            is_pause = _is_pause(times, points[:, HORIZONTAL], leg)
        else:
            is_pause = _is_pause_between_waypoints(reports, aircraft, leg)
        if is_pause:
            cuts.append(times[leg : leg + 2].mean())
            what = "Began another flight of the same name, after a gap that was not flown"
            reports.note(what, [rows[leg + 1]], aircraft.name)
    parts = np.split(aircraft.rows, np.searchsorted(reports.times[aircraft.rows], cuts))
    return [Aircraft(aircraft.names, part) for part in parts]


def _velocities_around(times: Floats, points: Floats, leg: int) -> Floats:
    """Return the usual velocities before and after a leg, as two rows."""
    before = kinematics.velocity_near(times[: leg + 1], points[: leg + 1], times[leg])
    after = kinematics.velocity_near(times[leg + 1 :], points[leg + 1 :], times[leg + 1])
    return np.array([before, after])


def _is_pause(times: Floats, points: Floats, leg: int) -> bool:
    """Tell whether a surveillance track crosses a gap unlike the way it flies on either side."""
    across = kinematics.velocities(times[leg : leg + 2], points[leg : leg + 2])[0]
    around = _velocities_around(times, points, leg)
    around = around[lengths(around) > 0]
    if not len(around):
        return False
    speed, speeds = lengths(across), lengths(around)
    is_reversal = (around @ across < _REVERSAL * speed * speeds).all()
    return bool(is_reversal or not _SLOW * speeds.min() <= speed <= kinematics.POSITION.max_speed)


def _is_pause_between_waypoints(reports: Reports, aircraft: Aircraft, leg: int) -> bool:
    """Tell whether an aeroplane would stall on a long leg. Point out one that is only slow."""
    rows = reports.known(aircraft.rows, HORIZONTAL)[max(leg - 1, 0) : leg + 3]
    times, points = reports.times[rows], reports.points[rows]
    if len(rows) < 4 or times[2] - times[1] < _MIN_WAYPOINT_PAUSE:
        return False
    before, across, after = lengths(kinematics.velocities(times, points[:, HORIZONTAL]))
    cruise = min(before, after)
    if across >= _SLOW * cruise:
        return False
    stall_speed = _HIGH_STALL_SPEED if points[1:3, 2].min() > _HIGH else _STALL_SPEED
    if cruise >= _MIN_AEROPLANE_CRUISE and across < stall_speed:
        return True
    if across < _SLOW * cruise / 2:
        what = "A long and slow leg was flown as it is given. If a new flight begins, rename it"
        reports.note(what, [rows[2]], aircraft.name)
    return False


def note_holes(reports: Reports, aircraft: Aircraft) -> None:
    """Point out the holes in a surveillance track in which the aircraft did not fly straight."""
    rows = reports.known(aircraft.rows, HORIZONTAL)
    times, points = reports.times[rows], reports.points[rows, HORIZONTAL]
    steps = np.diff(times)
    for leg in np.flatnonzero(steps > _MIN_HOLE_STEPS * kinematics.usual_step(times)).tolist():
        around = _velocities_around(times, points, leg)
        around = around[lengths(around) > 0]
        errors = kinematics.deviations(points[leg + 1] - points[leg], steps[[leg]], around)
        # A sharp turn in the middle of the hole lies half as far from the line. If the line goes
        # on from one side, the turn is at a row, as in a plan with waypoints.
        if len(errors) and errors.min() / 2 > _MAX_HOLE_DEVIATION:
            what = "Flew straight across a hole in the track, although the aircraft turned in it"
            reports.note(what, [rows[leg + 1]], aircraft.name)


def note_continuations(reports: Reports, fleet: list[Aircraft]) -> None:
    """Point out a flight that begins just where another would be, had that one not ended."""
    tracks = [reports.known(aircraft.rows) for aircraft in fleet]
    firsts = np.array([rows[0] for rows in tracks])
    addresses = reports.file.cells("address")
    for aircraft, rows in zip(fleet, tracks, strict=True):
        minutes = reports.times[firsts] - reports.times[rows[-1]]
        soon = np.flatnonzero((minutes >= 0) & (minutes <= _MIN_PAUSE))
        if len(rows) < 2 or not len(soon):
            continue
        times, points = reports.times[rows], reports.points[rows]
        if not kinematics.is_surveillance(times):
            times, points = times[-2:], points[-2:]
        velocity = kinematics.velocity_near(times, points, times[-1])
        errors = reports.points[firsts[soon]] - points[-1] - np.outer(minutes[soon], velocity)
        is_near = lengths(errors[:, HORIZONTAL]) <= _MAX_HOLE_DEVIATION
        for index in soon[is_near & (np.abs(errors[:, 2]) <= kinematics.ALTITUDE.noise)]:
            if not (addresses[rows[-1]] and addresses[firsts[index]]):
                what = "A flight begins where another would be. If they are one, give it one name"
                reports.note(what, [firsts[index]], f"{fleet[index].name} after {aircraft.name}")
