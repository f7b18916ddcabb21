"""Decide which rows belong to one aircraft, although callsigns change, repeat or are mistyped."""

import difflib
import re

import numpy as np

from rarecore.models.aircraft import kinematics
from rarecore.models.aircraft.geometry import lengths
from rarecore.models.aircraft.kinematics import ALTITUDE, POSITION
from rarecore.models.aircraft.reports import HORIZONTAL, Aircraft, Reports
from rarecore.util.arrays import Integers

# A track continues another only if it begins this soon after a row of that one, in minutes. After
# longer, it could be the next aircraft on the route.
_MAX_HANDOVER = 1.05
_HANDOVER_ROWS = 3  # The rows tried on each side, so that an outlier there hides nothing
_SEARCH_RADIUS = 20.0  # In nautical miles: more than is flown in a handover
# Two aircraft that report in turn are at most half a step apart in time. Rows that were taken
# from a track under another name are a whole step from those that remain.
_OWN_SLOT = 0.6
_SAME_PLACE = 0.01  # In nautical miles. Any further at one time, and it may be a near collision.
_SIMILAR_NAMES = 0.6  # As difflib measures it: B and BB are similar, and B and C are not.


def group_rows(reports: Reports, rows: Integers) -> list[Aircraft]:
    """Return the aircraft of these rows: by `icao24` where there is one, and else by name.

    A row with neither is returned as an aircraft of its own, without a name.
    """
    callsigns = reports.file.cells("name")
    addresses = [cell.lower() for cell in reports.file.cells("address")]
    rows_of: dict[tuple[str, str | int], list[int]] = {}
    for row in rows[np.argsort(reports.times[rows], kind="stable")].tolist():
        key = ("address", addresses[row]) if addresses[row] else ("name", callsigns[row] or row)
        rows_of.setdefault(key, []).append(row)
    fleet = []
    for (kind, _), own in rows_of.items():
        address = [addresses[own[0]]] if kind == "address" else []
        names = list(dict.fromkeys(callsigns[row] for row in own if callsigns[row]))
        if len(names) > 1 and _is_shared(reports, np.array(own), callsigns):
            for name in dict.fromkeys(callsigns[row] for row in own):
                part = np.array([row for row in own if callsigns[row] == name])
                fleet.append(Aircraft([name] if name else [], part))
            continue
        fleet.append(Aircraft(list(dict.fromkeys(names + address)), np.array(own)))
        for name in names[1:]:
            first = next(row for row in own if callsigns[row] == name)
            what = "Kept one aircraft where the callsign changes and icao24 does not"
            reports.note(what, [first], f"{names[0]} becomes {name}")
    return fleet


def _is_shared(reports: Reports, rows: Integers, callsigns: list[str]) -> bool:
    """Tell whether the callsigns of one address are too far apart to be one aircraft's."""
    rows = reports.known(rows, HORIZONTAL)
    labels = np.array([callsigns[row] for row in rows])
    moves = np.diff(reports.points[rows, HORIZONTAL], axis=0)
    impossible = POSITION.is_impossible(moves, np.diff(reports.times[rows]))
    changes = labels[1:] != labels[:-1]
    return bool(impossible[changes].sum() >= max(changes.sum() / 2, 2))


def join_renamed(reports: Reports, fleet: list[Aircraft]) -> list[Aircraft]:
    """Return the fleet, in which each surveillance track that continues another is joined to it."""
    owner = np.full(len(reports.times), -1)
    for index, aircraft in enumerate(fleet):
        owner[reports.known(aircraft.rows)] = index
    rows = np.flatnonzero(owner >= 0)
    rows = rows[np.argsort(reports.times[rows], kind="stable")]
    times = reports.times[rows]
    addresses = reports.file.cells("address")
    remaining = dict(enumerate(fleet))

    def find_predecessor(index: int) -> int | None:
        """Return the index of the aircraft whose track this one continues, if there is one."""
        aircraft = remaining[index]
        first = reports.known(aircraft.rows)[:_HANDOVER_ROWS]
        if not len(first):
            return None
        start = reports.times[first[0]]
        recent = rows[slice(*np.searchsorted(times, [start - _MAX_HANDOVER, start + 1e-9]))]
        moves = reports.points[recent, np.newaxis, HORIZONTAL] - reports.points[first, HORIZONTAL]
        near = recent[lengths(moves).min(axis=1) < _SEARCH_RADIUS]
        for other in sorted(set(owner[near].tolist()) - {index}):
            earlier = remaining[other]
            both_addressed = addresses[earlier.rows[0]] and addresses[aircraft.rows[0]]
            if both_addressed and not set(earlier.names) & set(aircraft.names):
                continue
            if _continues(reports, reports.known(earlier.rows), reports.known(aircraft.rows)):
                return other
        return None

    count = 0
    while count != len(remaining):  # A track that has grown may reach further rows.
        count = len(remaining)
        for index in list(remaining):
            while index in remaining and (other := find_predecessor(index)) is not None:
                remaining[index] = _join(reports, remaining.pop(other), remaining[index])
                owner[owner == other] = index
    return list(remaining.values())


def _continues(reports: Reports, earlier: Integers, later: Integers) -> bool:
    """Tell whether the later rows go on from the earlier ones, at times when those are silent."""
    times, points = reports.times, reports.points
    shorter, longer = sorted([earlier, later], key=len)
    if not kinematics.is_surveillance(times[longer]):
        return False
    after = np.clip(np.searchsorted(times[longer], times[shorter]), 1, len(longer) - 1)
    intervals = np.abs(times[longer[[after - 1, after]]] - times[shorter]).min(axis=0)
    if (intervals < _OWN_SLOT * kinematics.usual_step(times[longer])).sum() > 1:
        return False
    for row in shorter[intervals == 0]:
        moves = points[longer[times[longer] == times[row]]] - points[row]
        if lengths(moves[:, HORIZONTAL]).min() > _SAME_PLACE:
            return False
    start = times[later[0]]
    ends = earlier[times[earlier] <= start][-_HANDOVER_ROWS:]
    starts = later[:_HANDOVER_ROWS, np.newaxis]
    moves, minutes = points[starts] - points[ends], times[starts] - times[ends]
    velocity = kinematics.velocity_near(times[longer], points[longer], start)
    # No allowance for a manoeuvre: it would soon be wide enough to hold the next flight level.
    fits = [
        kinematics.deviations(moves[..., limits.axes], minutes, velocity[limits.axes])
        <= 2 * limits.noise
        for limits in (POSITION, ALTITUDE)
    ]
    return bool((fits[0] & fits[1]).any())


def _join(reports: Reports, earlier: Aircraft, later: Aircraft) -> Aircraft:
    """Return the two as one aircraft, and say so. A name on one row alone does not come first."""
    parts = sorted([earlier, later], key=lambda aircraft: len(aircraft.rows) == 1)
    rows = np.concatenate([earlier.rows, later.rows])
    names = list(dict.fromkeys(parts[0].names + parts[1].names))
    what = "Joined rows that continue a track under another name, or under none"
    reports.note(what, parts[1].rows[:1], " and ".join(names))
    return Aircraft(names, rows[np.argsort(reports.times[rows], kind="stable")])


def check_names(reports: Reports, fleet: list[Aircraft], surveillance: bool) -> None:
    """Refuse a name that is missing, or that seems to be a mistyped copy of another."""
    addresses = reports.file.cells("address")
    spellings: dict[str, list[Aircraft]] = {}
    for aircraft in sorted(fleet, key=lambda aircraft: aircraft.rows.min()):
        if not aircraft.names:
            heading = reports.file.headings["name"]
            raise reports.file.error(
                aircraft.rows[0], f"{heading} is empty. Fill it in, or remove the row"
            )
        if addresses[aircraft.rows[0]]:
            continue
        alike = spellings.setdefault(re.sub(r"[\W_]", "", aircraft.name.casefold()), [])
        for other in alike:
            # A and A' are two aircraft if they fly at the same time.
            spans = reports.times[[aircraft.rows[[0, -1]], other.rows[[0, -1]]]]
            together = spans[:, 0].max() < spans[:, 1].min()
            if not together or aircraft.name.casefold() == other.name.casefold():
                raise reports.file.error(
                    aircraft.rows.min(),
                    f"{aircraft.name} may be {other.name}, or another aircraft. Rename one",
                )
        alike.append(aircraft)
    if not surveillance:  # There, an aircraft may well be seen only once.
        _check_single_rows(reports, fleet)


def _check_single_rows(reports: Reports, fleet: list[Aircraft]) -> None:
    """Refuse an aircraft with one waypoint if that may be another's, and else point it out."""
    singles = [aircraft for aircraft in fleet if len(aircraft.rows) == 1]
    if len(singles) == len(fleet):  # The plan is one instant of each aircraft.
        return
    for single in sorted(singles, key=lambda aircraft: -aircraft.rows[0]):
        time = reports.times[single.rows[0]]
        free = [other for other in fleet if time not in reports.times[other.rows]]
        names = [other.name for other in free]
        owners = difflib.get_close_matches(single.name, names, cutoff=_SIMILAR_NAMES)
        owners += [other.name for other in free if len(other.rows) == 1]
        if owners:
            raise reports.file.error(
                single.rows[0],
                f"{single.name} has only this row, which may be a waypoint of {owners[0]}. "
                "Correct the name, or give the aircraft a second row",
            )
        what = "An aircraft with one row exists for that instant only. Check its name"
        reports.note(what, single.rows, single.name)
