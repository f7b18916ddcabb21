"""The CSV file of a flight plan: its header, in any of the known forms, and its cells."""

import csv
import io
import math
import re
from collections import Counter
from pathlib import Path

import numpy as np

from rarecore.util.arrays import Floats
from rarecore.util.errors import InputError

METRES_PER_NMI = 1852.0
METRES_PER_FOOT = 0.3048
# The headings of each column, in order of preference, with their unit in minutes, nautical miles
# or feet. The barometric altitudes are OpenSky's.
_TIME = {"time": 1.0, "time_min": 1.0, "time_s": 1 / 60}
_X = {"x": 1.0, "x_nmi": 1.0, "x_km": 1000 / METRES_PER_NMI}
_Y = {"y": 1.0, "y_nmi": 1.0, "y_km": 1000 / METRES_PER_NMI}
_ALTITUDE = {
    "altitude": 1.0,
    "altitude_ft": 1.0,
    "altitude_m": 1 / METRES_PER_FOOT,
    "flight_level": 100.0,
    "baroaltitude": 1 / METRES_PER_FOOT,
    "baro_altitude": 1 / METRES_PER_FOOT,
}
_UNITS = _TIME | _X | _Y | _ALTITUDE
_PLANAR = {"name": ["aircraft"], "time": [*_TIME], "x": [*_X], "y": [*_Y], "altitude": [*_ALTITUDE]}
_GEOGRAPHIC = {
    "name": ["callsign", "icao24"],
    "timestamp": ["timestamp", "time", "last_contact"],
    "latitude": ["latitude", "lat"],
    "longitude": ["longitude", "lon"],
    "altitude": [*_ALTITUDE],
}
_OPTIONAL = {
    "address": ["icao24"],
    "on_ground": ["onground", "on_ground"],
    "position_time": ["lastposupdate", "last_position", "time_position"],
}
_MISSING = {"", "nan", "nat", "na", "n/a", "#n/a", "<na>", "null", "none", "-"}
_MISSING_NAMES = {"nan", "NaN", "null", "NULL"}  # An aircraft may well be called NA.
_TOTAL = re.compile(
    r"(.* )?((sub)?total[es]?|sum|summe|somme|gesamt|average|mean|count)\W*", re.IGNORECASE
)


class PlanFile:
    """A plan's rows as text, with each row's line for the messages.

    Attributes:
        headings: The file's own heading for each column that it has.
        lines: The line of each row.
        total_lines: The lines that were left out, as they hold a spreadsheet's totals.
    """

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        lines = text.split("\n")
        first, self._delimiter, header, self.headings = self._find_header(lines)
        self._position = {column: header.index(name) for column, name in self.headings.items()}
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
        self.total_lines = self._remove_totals()
        if not self._rows:
            raise InputError(f"{path} has a header but no rows. Add a row for each waypoint.")

    def _find_header(self, lines: list[str]) -> tuple[int, str, list[str], dict[str, str]]:
        """Return the header's line index, its delimiter, its cells, and each column's heading."""
        nearest = [names[0] for names in _PLANAR.values()]
        for index, line in enumerate(lines[:20]):
            for delimiter in ",;\t":
                header = [cell.strip().strip('"').lower() for cell in line.split(delimiter)]
                for form in (_PLANAR, _GEOGRAPHIC):
                    headings = _match(form, header)
                    missing = [names[0] for column, names in form.items() if column not in headings]
                    nearest = min(nearest, missing, key=len)
                    if missing:
                        continue
                    for name in headings.values():
                        if header.count(name) > 1:
                            raise InputError(
                                f"{self.path}, line {index + 1}: two columns are called {name}. "
                                "Remove one."
                            )
                    return index, delimiter, header, headings | _match(_OPTIONAL, header)
        raise InputError(
            f"{self.path} has no column {', '.join(nearest)}. A plan's header is "
            "'aircraft,time,x,y,altitude', 'callsign,timestamp,latitude,longitude,altitude' or "
            "OpenSky's 'time,icao24,lat,lon,baroaltitude'."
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

    def _remove_totals(self) -> list[int]:
        """Remove the rows labelled as totals, and return their lines."""
        totals = set()
        for position in {0, self._position["name"]}:
            labels = [row[position] for row in self._rows]
            # A label that comes twice may be an aircraft's name.
            once = [label for label, count in Counter(labels).items() if count == 1]
            totals |= {labels.index(label) for label in once if _TOTAL.fullmatch(label)}
        lines = [self.lines[row] for row in sorted(totals)]
        for row in sorted(totals, reverse=True):
            del self.lines[row], self._rows[row]
        return lines

    def error(self, row: int, message: str) -> InputError:
        """Return an error that names the file and the row's line."""
        return InputError(f"{self.path}, line {self.lines[row]}: {message}.")

    def cells(self, column: str) -> list[str]:
        """Return a column's texts. Those that are missing, as in an absent column, are empty."""
        if column not in self._position:
            return [""] * len(self._rows)
        cells = [row[self._position[column]] for row in self._rows]
        if column == "name" and "address" not in self.headings:
            return ["" if cell in _MISSING_NAMES else cell for cell in cells]
        return ["" if cell.lower() in _MISSING else cell for cell in cells]

    def numbers(self, column: str, limit: float = math.inf) -> Floats:
        """Return a column in the model's units, with NaN for a missing cell.

        Raises:
            InputError: If a number is unclear, or over `limit`.
        """
        heading = self.headings[column]
        # 35,000 or 35.000 feet could be either of two altitudes, a thousand times apart.
        grouped = re.compile(r"[1-9]\d?,\d{3}" if self._delimiter == "," else r"[1-9]\d?[.,]\d{3}")
        values = np.full(len(self._rows), np.nan)
        for row, cell in enumerate(self.cells(column)):
            if not cell:
                continue
            if column == "altitude" and grouped.fullmatch(cell):
                raise self.error(row, f"{heading} {cell!r} is ambiguous. Drop the thousands mark")
            plain = re.sub(r"(?<=\d)\s(?=\d{3}\b)", "", cell).replace("\u2212", "-")
            try:
                value = float(plain if self._delimiter == "," else plain.replace(",", "."))
            except ValueError:
                value = math.nan
            if not math.isfinite(value):
                raise self.error(row, f"{heading} must be a number, not {cell!r}")
            if abs(value) > limit:
                raise self.error(row, f"{heading} must be within ±{limit:g} degrees, not {cell}")
            values[row] = value
        return values * _UNITS.get(heading, 1.0)


def _match(form: dict[str, list[str]], header: list[str]) -> dict[str, str]:
    """Return the preferred heading of each of the form's columns that the header has."""
    found = {column: [name for name in names if name in header] for column, names in form.items()}
    return {column: names[0] for column, names in found.items() if names}
