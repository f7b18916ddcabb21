"""Drop the repeated, stale and outlying values of one aircraft's rows, and fill the holes.

Only what the neighbouring rows settle is changed. Anything else that no aircraft could fly is
refused, with its line. `test_plan_cleaning.py` checks the constants.
"""

import numpy as np

from rarecore.models.aircraft import kinematics
from rarecore.models.aircraft.geometry import lengths
from rarecore.models.aircraft.kinematics import ALTITUDE, KNOT, POSITION, Limits
from rarecore.models.aircraft.reports import HORIZONTAL, VERTICAL, Aircraft, Reports
from rarecore.util.arrays import Flags, Floats, Integers

# A repeated position is stale if the next leg is this many times faster than usual. One stale row
# gives 2, and the jitter of sound ADS-B reports gives up to 1.75.
_CATCH_UP = 1.8
# Nothing that is this fast stops between two reports. A slower aircraft may have begun to hover.
_MAX_STOPPING_SPEED = 200 * KNOT
_SILENCE = 5.0  # Minutes without a row, after which a track has ended for the time being
# A leg is a jump only if it deviates this many times more than the track's median leg. Without it,
# noisy radar tracks and aerobatics would lose rows.
_NOISE_FACTOR = 8.0
# An outlier makes a leg at least this much faster than usual, where a manoeuvre keeps its speed.
_TOO_FAST = 1.15
# More outliers in a row than this may be the true track, or another aircraft's.
_MAX_OUTLYING_MINUTES = 2.05
_MAX_OUTLYING_END_ROWS = 3  # At an end, no later row shows that the track comes back.
_MAX_CONFLICTS = 2  # More times in a row with two positions mean two aircraft of one name.
# The error grows from the first row, so an end row is extrapolated, not dropped, up to this far.
_MAX_EXTRAPOLATION = 1.05
CEILING = 100_000.0  # In feet. No aircraft flies higher.


def drop_repeats(reports: Reports, aircraft: Aircraft, surveillance: bool) -> Aircraft:
    """Return the aircraft with one row for each time. Values that conflict become unknown."""
    rows, points = aircraft.rows, reports.points
    is_first = np.diff(reports.times[rows], prepend=-np.inf) > 0
    kept = rows[is_first]
    slots = np.cumsum(is_first) - 1  # For each row, the index of its time in `kept`
    conflicts: dict[int, int] = {}
    for row, slot in zip(rows[~is_first], slots[~is_first], strict=True):
        first = kept[slot]
        reports.complete(first, row)
        if not (np.abs(points[first] - points[row]) > 0).any():
            reports.note("Dropped repeated rows", [row], aircraft.name)
            continue
        conflicts[slot] = row
        persists = all(slot - back in conflicts for back in range(_MAX_CONFLICTS + 1))
        if persists or not surveillance:
            raise reports.file.error(
                row,
                f"{aircraft.name} is somewhere else at the same time on line "
                f"{reports.file.lines[first]}. Remove one of the two rows, or rename one aircraft",
            )
    for slot, row in conflicts.items():
        points[rows[slots == slot]] = np.nan
        what = "Dropped rows that put an aircraft in two places at once"
        reports.note(what, [kept[slot], row], aircraft.name)
    return Aircraft(aircraft.names, kept)


def drop_stale(reports: Reports, aircraft: Aircraft, position_times: list[str]) -> None:
    """Forget the positions that a receiver repeated while the aircraft flew on.

    Args:
        reports: The plan's rows.
        aircraft: A surveillance track.
        position_times: For each row of the plan, when its position was measured, if it says.
    """
    rows = reports.known(aircraft.rows, HORIZONTAL)
    times, points = reports.times[rows], reports.points[rows, HORIZONTAL]
    fresh = np.flatnonzero(np.diff(points, axis=0, prepend=np.inf).any(axis=1))
    if len(fresh) == len(rows):
        return
    speeds = lengths(kinematics.velocities(times[fresh], points[fresh]))
    usual = kinematics.running_median(speeds) if len(speeds) else np.zeros(1)
    ends = np.append(fresh[1:], len(rows))
    for leg in np.flatnonzero(ends - fresh > 1).tolist():
        first, end = fresh[leg], ends[leg]
        speed = usual[min(leg, len(usual) - 1)]
        if end == len(rows) or times[end] - times[end - 1] > _SILENCE:
            is_stale = speed > _MAX_STOPPING_SPEED
        else:
            catch_up = lengths(points[end] - points[first]) / (times[end] - times[end - 1])
            is_stale = catch_up > _CATCH_UP * speed
        measured = {position_times[row] for row in rows[first:end]}
        if is_stale or (len(measured) == 1 and "" not in measured):
            stale = rows[first + 1 : end]
            reports.points[stale, HORIZONTAL] = np.nan
            frozen = reports.points[stale, 2] == reports.points[rows[first], 2]
            if frozen.all():
                reports.points[stale, VERTICAL] = np.nan
            what = "Dropped stale positions, which repeat while the aircraft flies on"
            reports.note(what, stale, aircraft.name)


def drop_outliers(reports: Reports, aircraft: Aircraft, limits: Limits) -> None:
    """Forget the few positions, or altitudes, to which a surveillance track briefly jumps.

    The jumps cut the track into pieces. Going outward from the longest, a short piece is dropped
    if the aircraft could not have reached it from the last one that was kept.
    """
    rows = reports.known(aircraft.rows, limits.axes)
    if len(rows) < kinematics.MIN_SURVEILLANCE_ROWS:
        return
    track = _Legs(reports.times[rows], reports.points[rows, limits.axes], limits)
    indices = np.arange(len(rows))
    cuts = np.flatnonzero(track.is_jump(indices[:-1], indices[1:])) + 1
    if not len(cuts):
        return
    pieces = np.split(indices, cuts)
    longest = int(np.argmax([len(piece) for piece in pieces]))
    kept = np.ones(len(rows), np.bool_)
    for outward in (pieces[longest:], [piece[::-1] for piece in pieces[longest::-1]]):
        last = outward[0][-1:]
        for piece in outward[1:]:
            if track.is_jump(last, piece[:1])[0] and track.may_be_outlying(np.sort(piece)):
                kept[piece] = False
            else:
                last = piece[-1:]
    reports.points[rows[~kept], limits.axes] = np.nan
    what = f"Dropped outlying {limits.what}s, which the aircraft could not have reached"
    reports.note(what, rows[~kept], aircraft.name)
    starts, ends = indices[kept][:-1], indices[kept][1:]
    lasting = ends[track.is_jump(starts, ends) & track.is_too_fast(starts, ends)]
    what = f"The {limits.what} jumps and stays, which was flown as it is given. Check the rows"
    reports.note(what, rows[lasting], aircraft.name)


class _Legs:
    """Judges the legs between any two rows of a track, given as arrays of their indices."""

    def __init__(self, times: Floats, points: Floats, limits: Limits) -> None:
        self._times, self._points, self._limits = times, points, limits
        velocities = kinematics.velocities(times, points)
        self._usual = kinematics.running_median(velocities)
        self._usual_speeds = kinematics.running_median(lengths(velocities))
        errors = kinematics.deviations(np.diff(points, axis=0), np.diff(times), self._usual)
        self._noise = _NOISE_FACTOR * float(np.sort(errors)[(len(errors) - 1) // 2])
        # In a turn, the usual velocity is itself uncertain, by half of its change.
        minutes = kinematics.usual_step(times) + kinematics.LATENESS
        self._turning = kinematics.running_change(self._usual) / 2 * minutes

    def _measure(self, one: Integers, other: Integers) -> tuple[Floats, Floats, Integers]:
        """Return each leg's move and duration, and the index of the track's leg at its middle."""
        first, last = np.minimum(one, other), np.maximum(one, other)
        moves = self._points[last] - self._points[first]
        return moves, self._times[last] - self._times[first], (first + last) // 2

    def is_jump(self, one: Integers, other: Integers) -> Flags:
        """Tell whether each leg ends too far from where the usual velocity leads."""
        moves, minutes, middle = self._measure(one, other)
        errors = kinematics.deviations(moves, minutes, self._usual[middle])
        tolerance = np.maximum(self._limits.tolerance(minutes) + self._turning[middle], self._noise)
        return (errors > tolerance) | self._limits.is_impossible(moves, minutes)

    def is_too_fast(self, one: Integers, other: Integers) -> Flags:
        """Tell whether each leg is much faster than those around it."""
        moves, minutes, middle = self._measure(one, other)
        is_fast = lengths(moves) > _TOO_FAST * self._usual_speeds[middle] * minutes
        return is_fast | self._limits.is_impossible(moves, minutes)

    def may_be_outlying(self, piece: Integers) -> bool:
        """Tell whether consecutive rows are few, and are reached or left too fast."""
        legs = np.array([piece[0] - 1, piece[-1]])
        legs = legs[(legs >= 0) & (legs < len(self._usual))]
        is_short = self._times[piece[-1]] - self._times[piece[0]] <= _MAX_OUTLYING_MINUTES
        if len(legs) < 2:
            is_short = len(piece) <= _MAX_OUTLYING_END_ROWS
        return bool(is_short and self.is_too_fast(legs, legs + 1).any())


def check_flyable(reports: Reports, aircraft: Aircraft) -> None:
    """Refuse a leg that is too fast, or too steep, for any aircraft, and an altitude too high."""
    too_high = aircraft.rows[np.abs(reports.points[aircraft.rows, 2]) > CEILING]
    if len(too_high):
        row = too_high[0]
        raise reports.file.error(
            row,
            f"{aircraft.name} is at {reports.points[row, 2]:,.0f} ft, where no aircraft flies. "
            "Correct the altitude, or remove the row",
        )
    for limits in (POSITION, ALTITUDE):
        rows = reports.known(aircraft.rows, limits.axes)
        moves = np.diff(reports.points[rows, limits.axes], axis=0)
        minutes = np.diff(reports.times[rows])
        is_impossible = limits.is_impossible(moves, minutes)
        if is_impossible.any():
            leg = is_impossible.argmax()
            length = lengths(moves[leg])
            speed = length / minutes[leg]
            rate = f"{speed / KNOT:,.0f} kt" if limits is POSITION else f"{speed:,.0f} ft a minute"
            raise reports.file.error(
                rows[leg + 1],
                f"the {limits.what} of {aircraft.name} changes by {length:,.0f} {limits.unit} in "
                f"{minutes[leg] * 60:,.4g} s since line {reports.file.lines[rows[leg]]}, a speed "
                f"of {rate}, which no aircraft flies. Correct or remove the rows, or check the "
                "units, and that no two aircraft have this name",
            )


def note_supersonic_legs(reports: Reports, aircraft: Aircraft) -> None:
    """Point out the supersonic legs of a flight that is otherwise subsonic."""
    rows = reports.known(aircraft.rows)
    distances = lengths(np.diff(reports.points[rows, HORIZONTAL], axis=0))
    reach = kinematics.MAX_SUBSONIC_KNOTS * KNOT * np.diff(reports.times[rows])
    is_fast = distances > reach + POSITION.max_offset
    is_low = reports.points[rows[1:], 2] < kinematics.MIN_SUPERSONIC_HEIGHT
    if (distances < reach).any():
        what = "A supersonic leg among slower ones was flown as it is given. Check its two rows"
        reports.note(what, rows[1:][is_fast & is_low], aircraft.name)


def check_waypoints(reports: Reports, aircraft: Aircraft) -> None:
    """Refuse a waypoint's empty cell, unless the rest shows that the flight goes straight on."""
    times, points = reports.times[aircraft.rows], reports.points[aircraft.rows]
    columns = ["x", "y"] if "x" in reports.file.headings else ["latitude", "longitude"]
    for index, axis in np.argwhere(np.isnan(points)):
        known = np.flatnonzero(~np.isnan(points[:, axis]))
        around = np.append(known[known < index][-1:], known[known > index][:1])
        if len(around) == 2 and axis == 2:
            if np.ptp(points[around, 2]) <= ALTITUDE.noise:
                continue
        elif len(around) == 2:
            straight = np.interp(times[index], times[around], points[around, 1 - axis])
            if abs(points[index, 1 - axis] - straight) <= POSITION.noise:
                continue
        row = aircraft.rows[index]
        empty = next(name for name in [*columns, "altitude"] if not reports.file.cells(name)[row])
        raise reports.file.error(
            row, f"{reports.file.headings[empty]} is empty. Fill it in, or remove the row"
        )


def trim(reports: Reports, aircraft: Aircraft) -> Aircraft:
    """Return the aircraft without the rows at its ends that cannot be filled. None may remain."""
    rows = aircraft.rows
    known = reports.known(rows)
    if len(known) == len(rows):
        return aircraft
    kept = np.zeros(len(rows), np.bool_)
    if len(known):
        times = reports.times[rows]
        first, last = reports.times[known[[0, -1]]]
        reach = _MAX_EXTRAPOLATION if len(known) >= kinematics.MIN_SURVEILLANCE_ROWS else 0.0
        kept = (times >= first) | (first - times[0] <= reach)
        kept &= (times <= last) | (times[-1] - last <= reach)
    what = "Left out the start, the end or all of a flight, where no sound position is given"
    reports.note(what, rows[~kept], aircraft.name)
    return Aircraft(aircraft.names, rows[kept])


def fill(times: Floats, points: Floats) -> Floats:
    """Return the points with each NaN interpolated in time, or extrapolated at an end."""
    points = points.copy()
    for values in points.T:
        unknown = np.isnan(values)
        if not unknown.any():
            continue
        known_times, known_values = times[~unknown], values[~unknown]
        values[unknown] = np.interp(times[unknown], known_times, known_values)
        for end, beyond in ((0, times < known_times[0]), (-1, times > known_times[-1])):
            time = known_times[end]
            rate = kinematics.velocity_near(known_times, known_values[:, np.newaxis], time)
            values[beyond] += rate * (times[beyond] - time)
    return points
