"""Read a flight plan, in either of its two CSV forms."""

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rarecore.models.aircraft import timestamps
from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError
from rarecore.util.textfiles import read_text

_PLANAR = ("aircraft", "time", "x", "y", "altitude")
_GEOGRAPHIC = ("callsign", "timestamp", "latitude", "longitude", "altitude")
_METRES_PER_NMI = 1852.0
# At this distance from its centre the map stretches lengths by 0.5%.
_MAP_RADIUS = 600.0


@dataclass(frozen=True)
class Flight:
    """One aircraft's plan: rising times in minutes, and x, y (nmi) and altitude (feet) at each."""

    name: str
    times: Floats
    points: Floats


def crossing() -> list[Flight]:
    """Return two aircraft at 480 knots, on tracks at right angles, that pass 19.8 nmi apart."""
    times, level = np.array([0.0, 20.0]), 35_000.0
    return [
        Flight("A", times, np.array([[-80, 0, level], [80, 0, level]])),
        Flight("B", times, np.array([[14, -66, level], [14, 94, level]])),
    ]


def read_plan(path: Path) -> list[Flight]:
    """Return the flights, sorted by name, with times counted from the plan's earliest."""
    plan_file = _PlanFile(path)
    if plan_file.columns == _PLANAR:
        times, x, y = plan_file.numbers("time"), plan_file.numbers("x"), plan_file.numbers("y")
    else:
        times = timestamps.minutes(plan_file.cells("timestamp"), plan_file.error)
        x, y = _project(plan_file)
    table = np.column_stack([times - times.min(), x, y, plan_file.numbers("altitude")])
    rows_of: dict[str, list[int]] = {}
    for row, name in enumerate(plan_file.cells(plan_file.columns[0])):
        rows_of.setdefault(name, []).append(row)
    spellings: dict[str, str] = {}
    for name, rows in rows_of.items():
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            raise plan_file.error(
                rows[0], f"{name} may be {other}, or another aircraft. Rename one"
            )
    if len(rows_of) < 2:
        raise InputError(f"{path} holds one aircraft, but a plan needs at least two.")
    return [_flight(plan_file, name, np.array(rows_of[name]), table) for name in sorted(rows_of)]


class _PlanFile:
    """The plan's five columns as text, with each row's line for the messages."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = read_text(path, "flight plan").split("\n")
        first, self._delimiter, header, self.columns = self._find_header(lines)
        self._position = {name: header.index(name) for name in self.columns}
        self.lines: list[int] = []
        self._rows: list[list[str]] = []
        body = io.StringIO("\n".join(lines[first + 1 :]))
        reader = csv.reader(body, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                self._add([cell.strip() for cell in cells], first + 1 + reader.line_num, header)
        except csv.Error as error:
            line = first + 1 + reader.line_num
            raise InputError(f"{path}, line {line}: {error}. Check the quotes.") from None
        if not self._rows:
            raise InputError(f"{path} has a header but no rows. Add a row for each waypoint.")

    def _find_header(self, lines: list[str]) -> tuple[int, str, list[str], tuple[str, ...]]:
        """Return the header's line index, its delimiter, its cells, and the form's five columns."""
        nearest: list[str] = list(_PLANAR)
        for index, line in enumerate(lines[:20]):
            for delimiter in ",;\t":
                header = [cell.strip().strip('"').lower() for cell in line.split(delimiter)]
                for columns in (_PLANAR, _GEOGRAPHIC):
                    missing = [name for name in columns if name not in header]
                    nearest = min(nearest, missing, key=len)
                    if missing:
                        continue
                    for name in columns:
                        if header.count(name) > 1:
                            raise InputError(
                                f"{self.path}, line {index + 1}: two columns are called {name}. "
                                "Remove one."
                            )
                    return index, delimiter, header, columns
        raise InputError(
            f"{self.path} has no column {', '.join(nearest)}. A plan's header is either "
            f"'{','.join(_PLANAR)}' or '{','.join(_GEOGRAPHIC)}'."
        )

    def _add(self, cells: list[str], line: int, header: list[str]) -> None:
        """Keep a row, unless it is empty or repeats the header."""
        if not any(cells) or [cell.lower() for cell in cells] == header:
            return
        self.lines.append(line)
        self._rows.append(cells + [""] * (len(header) - len(cells)))
        if any(cells[len(header) :]):
            raise self.error(
                -1, f"{len(cells)} cells under {len(header)} headings. Check for stray separators"
            )

    def error(self, row: int, message: str) -> InputError:
        """Return an error that names the file and the row's line."""
        return InputError(f"{self.path}, line {self.lines[row]}: {message}.")

    def cells(self, column: str) -> list[str]:
        """Return a column's texts, or raise `InputError` at an empty one."""
        cells = [row[self._position[column]] for row in self._rows]
        if "" in cells:
            raise self.error(cells.index(""), f"{column} is empty. Fill it in, or remove the row")
        return cells

    def numbers(self, column: str, limit: float = math.inf) -> Floats:
        """Return a column's numbers, or raise `InputError` if one is unclear or over `limit`."""
        values = np.empty(len(self._rows))
        for row, cell in enumerate(self.cells(column)):
            # 35,000 or 35.000 feet could be either of two altitudes, a thousand times apart.
            grouped = r"[1-9]\d?,\d{3}" if self._delimiter == "," else r"[1-9]\d?[.,]\d{3}"
            if column == "altitude" and re.fullmatch(grouped, cell):
                raise self.error(row, f"altitude {cell!r} is ambiguous. Drop the thousands mark")
            plain = re.sub(r"(?<=\d)\s(?=\d{3}\b)", "", cell).replace("\u2212", "-")
            try:
                values[row] = float(plain if self._delimiter == "," else plain.replace(",", "."))
            except ValueError:
                values[row] = math.nan
            if not math.isfinite(values[row]):
                raise self.error(row, f"{column} must be a number, not {cell!r}")
            if abs(values[row]) > limit:
                raise self.error(row, f"{column} must be within ±{limit:g} degrees, not {cell}")
        return values


def _project(plan_file: _PlanFile) -> tuple[Floats, Floats]:
    """Return x and y in nautical miles, on an azimuthal equidistant map about the traffic."""
    import pyproj

    latitude, longitude = plan_file.numbers("latitude", 90), plan_file.numbers("longitude", 360)
    # Exact sums, so that the order of the rows cannot change the map's last bit.
    east = math.atan2(*(math.fsum(f(np.radians(longitude))) for f in (np.sin, np.cos)))
    north = math.fsum(latitude) / len(latitude)
    projection = pyproj.Proj(proj="aeqd", ellps="WGS84", lat_0=north, lon_0=math.degrees(east))
    x, y = (np.asarray(axis) / _METRES_PER_NMI for axis in projection(longitude, latitude))
    radius = np.hypot(x, y)
    if radius.max() > _MAP_RADIUS:
        raise plan_file.error(
            int(radius.argmax()),
            f"this point is {radius.max():.0f} nmi from the traffic's centre, and one flat map is "
            f"accurate to {_MAP_RADIUS:.0f} nmi only. Correct the row, or split the plan by region",
        )
    return x, y


def _flight(plan_file: _PlanFile, name: str, rows: np.ndarray, table: Floats) -> Flight:
    """Return the flight of these rows of `table`, in order of time and without repeats."""
    rows = rows[np.argsort(table[rows, 0], kind="stable")]
    repeats = np.flatnonzero(np.diff(table[rows, 0]) == 0) + 1
    for index in repeats:
        if not np.array_equal(table[rows[index]], table[rows[index - 1]]):
            raise plan_file.error(
                rows[index],
                f"{name} is somewhere else at the same time on line "
                f"{plan_file.lines[rows[index - 1]]}. Remove one of the two rows",
            )
    rows = np.delete(rows, repeats)
    return Flight(name, table[rows, 0], table[rows, 1:])
