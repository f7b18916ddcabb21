"""A plan's rows as numbers, while they are cleaned, and the record of what was done to them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rarecore.models.aircraft import timestamps
from rarecore.models.aircraft.plan_file import METRES_PER_NMI, PlanFile
from rarecore.util.arrays import Floats, Integers

# The columns of `Reports.points`
HORIZONTAL = slice(0, 2)
VERTICAL = slice(2, 3)
# At this distance from its centre the map stretches lengths by 0.5%.
_MAP_RADIUS = 600.0
_MAX_LISTED = 5  # A note on thousands of rows could not be read.


@dataclass
class Aircraft:
    """The rows of one aircraft.

    Attributes:
        names: What the file calls it: its callsigns in order of time, then its address.
        rows: Indices into `Reports`, in order of time.
    """

    names: list[str]
    rows: Integers

    @property
    def name(self) -> str:
        """Its first name, which is empty if it has none."""
        return self.names[0] if self.names else ""


class Reports:
    """The time and position that each row of a plan reports. Cleaning sets bad values to NaN.

    Attributes:
        file: The rows as text.
        times: In minutes.
        points: x and y in nautical miles, and the altitude in feet.
    """

    def __init__(self, file: PlanFile) -> None:
        self.file = file
        self._notes: dict[str, dict[int, str]] = {}
        self._degrees: Floats | None = None
        self.points = np.zeros((len(file.lines), 3))
        if "time" in file.headings:
            self.times = file.numbers("time")
            self.points[:, HORIZONTAL] = np.column_stack([file.numbers("x"), file.numbers("y")])
        else:
            self.times = _minutes(file)
            self._degrees = np.column_stack(
                [file.numbers("latitude", 90), file.numbers("longitude", 360)]
            )
            self.points[np.isnan(self._degrees).any(axis=1), HORIZONTAL] = np.nan
            self._project(np.arange(len(self.times)))
        self.points[:, 2] = file.numbers("altitude")
        if file.total_lines:
            self._notes["Dropped a row of totals"] = dict.fromkeys(file.total_lines, "")

    def known(self, rows: Integers, axes: slice = slice(None)) -> Integers:
        """Return those of the rows that have a value on each of the axes."""
        return rows[~np.isnan(self.points[rows, axes]).any(axis=1)]

    def complete(self, row: int, source: int) -> None:
        """Give a row the values that it lacks, from another row of the same aircraft and time."""
        is_missing = np.isnan(self.points[row])
        self.points[row, is_missing] = self.points[source, is_missing]
        # `centre_map` projects the row again, from its latitude and longitude.
        if self._degrees is not None and is_missing[HORIZONTAL].any():
            self._degrees[row] = self._degrees[source]

    def note(self, what: str, rows: Iterable[int], name: str = "") -> None:
        """Record what was done to, or is doubtful in, these rows of the named aircraft."""
        for row in rows:
            self._notes.setdefault(what, {})[self.file.lines[row]] = name

    def notes(self) -> list[str]:
        """Return a sentence for each kind of record, with its lines and aircraft."""
        sentences = []
        for what, name_of in self._notes.items():
            lines = sorted(name_of)
            where = f"{'line' if len(lines) == 1 else 'lines'} {_abridge(list(map(str, lines)))}"
            if names := sorted(set(name_of.values()) - {""}):
                where += f" ({_abridge(names)})"
            sentences.append(f"{self.file.path.name}, {where}: {what}.")
        return sentences

    def centre_map(self, rows: Integers) -> None:
        """Centre the map on the rows that are kept, and refuse any that is too far from there."""
        if self._degrees is None:
            return
        rows = self._project(rows)
        radius = np.hypot(*self.points[rows, HORIZONTAL].T)
        if radius.max() > _MAP_RADIUS:
            raise self.file.error(
                rows[radius.argmax()],
                f"this point is {radius.max():.0f} nmi from the traffic's centre, and one flat map "
                f"is accurate to {_MAP_RADIUS:.0f} nmi only. Correct the row, or split the plan by "
                "region",
            )

    def _project(self, rows: Integers) -> Integers:
        """Put the rows with a position on an azimuthal equidistant map about them. Return those."""
        import pyproj

        rows = self.known(rows, HORIZONTAL)
        if self._degrees is None or not len(rows):
            return rows
        latitude, longitude = self._degrees[rows].T
        # Exact sums, so that the order of the rows cannot change the map's last bit.
        east = math.atan2(*(math.fsum(f(np.radians(longitude))) for f in (np.sin, np.cos)))
        north = math.fsum(latitude) / len(latitude)
        projection = pyproj.Proj(proj="aeqd", ellps="WGS84", lat_0=north, lon_0=math.degrees(east))
        metres = np.column_stack(projection(longitude, latitude))
        self.points[rows, HORIZONTAL] = metres / METRES_PER_NMI
        return rows


def _minutes(file: PlanFile) -> Floats:
    """Return the minutes since the earliest timestamp, with NaN for a missing one."""
    cells = file.cells("timestamp")
    rows = [row for row, cell in enumerate(cells) if cell]
    times = np.full(len(cells), np.nan)
    if rows:
        times[rows] = timestamps.minutes(
            [cells[row] for row in rows], lambda index, message: file.error(rows[index], message)
        )
    return times


def _abridge(items: list[str]) -> str:
    """Return the first few items, and the number of the others."""
    others = len(items) - _MAX_LISTED
    return ", ".join(items[:_MAX_LISTED]) + (f" and {others} more" if others > 0 else "")
