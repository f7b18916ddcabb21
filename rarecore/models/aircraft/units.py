"""Notice a plan in other units than its headings mean, from the speeds and heights that result.

Nothing is converted on a guess. A plan that only makes sense in another unit is refused, and one
that is merely unusual gets a note. A heading that states its unit, such as `altitude_ft`, is
believed. `test_plan_units.py` checks the constants, which are in knots, feet and minutes.
"""

from typing import NamedTuple

import numpy as np

from rarecore.models.aircraft import kinematics
from rarecore.models.aircraft.geometry import lengths
from rarecore.models.aircraft.plan_file import METRES_PER_FOOT
from rarecore.models.aircraft.reports import HORIZONTAL, VERTICAL, Aircraft, Reports
from rarecore.util.arrays import Floats

_MAX_FLIGHT_LEVEL = 660  # The top of controlled airspace
_MIN_FLIGHT_LEVEL = 5  # Aircraft below this show that heights are counted from their own level.
_MAX_SPEED_NEAR_GROUND = 200  # Helicopters and aeroplanes on approach are slower.
_MAX_METRES = 16_000  # The highest cruise, in metres
_MAX_LOW_SPEED = 390  # Below that many feet, airliners are slower than this.
_MIN_CRUISE_METRES = 3000  # Jets that are lower than this are no likelier in metres.
_LEVEL_SPACING = 500  # Aircraft cruise at multiples of this.
_LEVEL_ROUNDING = 2  # An altitude in whole metres is this near to its level.
_REPORT_STEP = 25  # Transponders report multiples of this, so such an altitude is in feet.
_MIN_CRUISE_SPEED = 25  # With seconds for minutes, even a supersonic aircraft is slower.
_MAX_HOVER_HEIGHT = 10_000  # Drones and helicopters may be that slow, but they stay lower.
_MAX_HOVER_MINUTES = 300  # Nor do they fly for so long.
_MIN_SECONDS = 60  # A shorter plan is no likelier in seconds.
_MAX_KILOMETRES_AN_HOUR = 1100  # An airliner's speed, if kilometres are read as nautical miles
_MAX_CRUISE_HEIGHT = 70_000  # If all are higher, feet were read as metres or as flight levels.


class _Cruise(NamedTuple):
    """An aircraft's first row, and its median speed, median altitude and nearly highest one."""

    name: str
    row: int
    speed: float
    altitude: float
    top: float

    def __str__(self) -> str:
        return f"{self.name} flies at {self.speed:,.4g} kt and {self.altitude:,.0f} ft"


def check_units(reports: Reports, fleet: list[Aircraft]) -> None:
    """Refuse, or point out, speeds and heights that suggest another unit."""
    cruises = [cruise for aircraft in fleet if (cruise := _measure(reports, aircraft))]
    if not cruises:
        return
    headings = reports.file.headings
    if headings.get("time") == "time":
        _check_seconds(reports, cruises)
    if headings.get("x") == "x":
        _check_kilometres(reports, cruises)
    # If all fly at one altitude, its unit cannot matter.
    if headings["altitude"] == "altitude" and np.ptp(_altitudes(reports)) > 0:
        _check_flight_levels(reports, cruises)
        _check_metres(reports, cruises)
    lowest = min(cruises, key=lambda cruise: cruise.altitude)
    if headings["altitude"] != "altitude_ft" and lowest.altitude > _MAX_CRUISE_HEIGHT:
        raise reports.file.error(
            lowest.row,
            f"{lowest}, and none is lower. Check the unit of {headings['altitude']}, and call the "
            "column altitude_ft if it is feet",
        )


def _altitudes(reports: Reports) -> Floats:
    """Return all the altitudes that are given."""
    return reports.points[reports.known(np.arange(len(reports.times)), VERTICAL), 2]


def _measure(reports: Reports, aircraft: Aircraft) -> _Cruise | None:
    """Return how an aircraft cruises, whatever its few bad rows say, or None if it has no leg."""
    rows = reports.known(aircraft.rows)
    if len(rows) < 2:
        return None
    moved = rows[np.diff(reports.points[rows, HORIZONTAL], axis=0, prepend=np.inf).any(axis=1)]
    velocities = kinematics.velocities(reports.times[moved], reports.points[moved, HORIZONTAL])
    speed = kinematics.median(lengths(velocities)) / kinematics.KNOT
    altitudes = np.sort(reports.points[rows, 2])
    top = altitudes[len(rows) * 9 // 10]
    return _Cruise(aircraft.name, rows[0], speed, kinematics.median(altitudes), top)


def _check_seconds(reports: Reports, cruises: list[_Cruise]) -> None:
    """Refuse a plan in which everything crawls, for longer or higher than anything hovers."""
    fastest = max(cruises, key=lambda cruise: cruise.speed)
    if not 0 < fastest.speed < _MIN_CRUISE_SPEED:
        return
    duration = np.nanmax(reports.times) - np.nanmin(reports.times)
    is_high = fastest.altitude > _MAX_HOVER_HEIGHT
    if duration >= (_MIN_SECONDS if is_high else _MAX_HOVER_MINUTES):
        raise reports.file.error(
            fastest.row,
            f"{fastest}, and none is faster, so the times seem to be seconds. Call the column "
            "time_s if they are, or time_min if they are minutes",
        )
    if is_high:
        what = f"{fastest}, and none is faster. Check that the units are minutes and nautical miles"
        reports.note(what, [fastest.row])


def _check_kilometres(reports: Reports, cruises: list[_Cruise]) -> None:
    """Refuse a plan in which all are supersonic, and would be airliners in kilometres."""
    supersonic = [
        cruise
        for cruise in cruises
        if kinematics.MAX_SUBSONIC_KNOTS < cruise.speed < _MAX_KILOMETRES_AN_HOUR
        and cruise.altitude < kinematics.MIN_SUPERSONIC_HEIGHT
    ]
    if not supersonic:
        return
    first = supersonic[0]
    advice = (
        "so x and y may be kilometres. Call the columns x_km and y_km if they are, or x_nmi and "
        "y_nmi if they are nautical miles"
    )
    if len(supersonic) > len(cruises) / 2:
        raise reports.file.error(first.row, f"{first}, as most do, {advice}")
    reports.note(f"{first}, {advice}", [first.row])


def _check_flight_levels(reports: Reports, cruises: list[_Cruise]) -> None:
    """Refuse fast aircraft that stay within a few hundred feet of the ground."""
    fast = [cruise for cruise in cruises if cruise.speed > _MAX_SPEED_NEAR_GROUND]
    low = [cruise for cruise in fast if cruise.top <= _MAX_FLIGHT_LEVEL]
    if not low or min(cruise.top for cruise in low) < _MIN_FLIGHT_LEVEL:
        return
    highest = max(cruise.top for cruise in cruises)
    suspect = max(low, key=lambda cruise: cruise.speed)
    message = (
        f"{suspect}, so its altitude seems to be a flight level. Call the column flight_level if "
        "all are, or else give feet and call it altitude_ft"
    )
    is_mixed = highest > _MAX_HOVER_HEIGHT and suspect.speed > _MAX_LOW_SPEED
    if highest <= _MAX_FLIGHT_LEVEL or is_mixed:
        raise reports.file.error(suspect.row, message)
    if highest > _MAX_HOVER_HEIGHT:
        reports.note(message, [suspect.row])


def _check_metres(reports: Reports, cruises: list[_Cruise]) -> None:
    """Refuse altitudes that are cruising levels in metres, or too low for the speeds in feet."""
    metric = [
        cruise
        for cruise in cruises
        if _is_level(cruise.altitude / METRES_PER_FOOT) and cruise.altitude % _REPORT_STEP != 0
    ]
    too_fast = [
        cruise
        for cruise in cruises
        if cruise.speed > _MAX_LOW_SPEED and _MIN_CRUISE_METRES < cruise.top < _MAX_METRES
    ]
    suspects = [cruise for cruise in too_fast if cruise in metric]
    if len({cruise.altitude for cruise in metric}) > 1 and len(metric) > len(cruises) / 2:
        suspects = metric
    all_low = max(cruise.top for cruise in cruises) < _MAX_METRES
    if all_low and len(too_fast) >= len(cruises) / 4:
        at_levels = sum(_is_level(cruise.altitude) for cruise in too_fast)
        suspects = too_fast if at_levels < len(too_fast) / 2 else suspects
    if not suspects and not too_fast:
        return
    suspect = (suspects or too_fast)[0]
    message = (
        f"{suspect}, so its altitude may be in metres. Call the column altitude_m if all are, "
        "or else give feet and call it altitude_ft"
    )
    if suspects:
        raise reports.file.error(suspect.row, message)
    if all_low or not _is_level(suspect.altitude):
        reports.note(message, [suspect.row])


def _is_level(feet: float) -> bool:
    """Tell whether an altitude is a cruising level."""
    return abs(feet - _LEVEL_SPACING * round(feet / _LEVEL_SPACING)) <= _LEVEL_ROUNDING
