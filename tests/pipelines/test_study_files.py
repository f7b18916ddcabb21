"""Study files and timestamps as people save them, and studies too large to be meant."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from studies import WALK_STUDY, walk_study, write

from pipelines import run_study
from pipelines.study.planner import plan_study
from rarecore import InputError
from rarecore.models.aircraft.plan import read_plan

NAMED = 'name = "Zürich"  # März\n' + WALK_STUDY


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_study_in_any_encoding_with_windows_lines(tmp_path, encoding):
    study = walk_study(tmp_path)
    study.write_text(NAMED, "utf-8")
    clean = plan_study(study).resolved
    study.write_text(NAMED, encoding, newline="\r\n")
    assert plan_study(study).resolved == clean


@pytest.mark.parametrize(("word", "encoding"), [("Москва", "cp1251"), ("東京都", "cp932")])
def test_another_code_page_may_garble_comments_alone(tmp_path, word, encoding):
    study = walk_study(tmp_path)
    study.write_text(f"name = 'a'  # {word}\n{WALK_STUDY}", encoding)
    assert plan_study(study).study.name == "a"
    study.write_text(f"# {word}\nname = '#1 {word}'\n{WALK_STUDY}", encoding)
    with pytest.raises(InputError, match=r"at line 2\. Save it as UTF-8"):
        plan_study(study)


def plan_at(tmp_path, stamps):
    rows = [f"{name};{stamp};47,{i};8;35 000" for name in "AB" for i, stamp in enumerate(stamps)]
    header = "Night traffic\n\nCallSign;TimeStamp;Latitude;Longitude;Altitude\n"
    return read_plan(write(tmp_path / "plan.csv", header + "\n".join(reversed(rows))))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f+02:00",
        "%Y-%m-%d %H:%M UTC",
        "%Y/%m/%d %H:%M:%S CEST",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%s",
        "%s000",
        "%s000000000",
    ],
)
def test_timestamps_over_midnight(tmp_path, spelling):
    times = [datetime(2018, 7, 31, 23, 50) + timedelta(minutes=m) for m in (0, 7, 25)]
    for flight in plan_at(tmp_path, [time.strftime(spelling) for time in times]):
        assert np.allclose(flight.times, [0, 7, 25], rtol=0, atol=1e-6)
        assert flight.points[:, 2].tolist() == [35_000] * 3


@pytest.mark.parametrize(
    "stamps",
    [
        ["01/08/2018 15:00", "01/08/2018 15:30"],
        ["15:00:00", "3:30 PM"],
        ["2018-08-01 15:00 UTC+2", "2018-08-01 13:30Z"],
    ],
)
def test_what_leaves_the_differences_certain_is_accepted(tmp_path, stamps):
    assert plan_at(tmp_path, stamps)[0].times.tolist() == [0, 30]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["01/08/2018 23:50", "02/08/2018 00:10"], "day or the month first"),
        (["23:50", "00:10"], "from the day before"),
        (["2018-10-28 02:50 CEST", "2018-10-28 02:10 CET"], "another time zone"),
        (["2018-08-01 15:00Z", "2018-08-01 15:10"], "no time zone, but others do"),
        (["2018-08-01 15:00", "15:10"], "no date, but others do"),
        (["2018-08-01", "2018-08-02"], "no date and time"),
        (["1.53313E+09", "1.53314E+09"], "in full"),
        (["1533135600", "1533135900000"], "in full"),
    ],
)
def test_ambiguous_timestamps_are_refused_with_a_line(tmp_path, stamps, message):
    with pytest.raises(InputError, match=rf"line \d: .*{message}"):
        plan_at(tmp_path, stamps)


def test_names_that_differ_in_case_alone_are_refused(tmp_path):
    text = "aircraft,time,x,y,altitude\nA,0,0,0,0\na,9,9,9,0\nB,0,5,5,0\n"
    with pytest.raises(InputError, match="line 3: a may be A"):
        read_plan(write(tmp_path / "plan.csv", text))


LONG = list(range(400))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WALK_STUDY + "#" * 6_000_000, "over the limit of 5 MB"),
        (WALK_STUDY.replace("[6, 9]", f"{LONG}\nsteps = {LONG}"), "160,000 points"),
        (WALK_STUDY.replace("300", "1e12"), "needs about 96,000 GB of memory"),
        ("[model]\nuse = 'linear'\n[methods.monte_carlo]\nsamples = 1e18", "the limit is"),
        ("[model]\nuse = 'aircraft_separation'\nplan = 'huge.csv'", "over the limit of 500 MB"),
        ("[model]\nuse = 'aircraft_separation'\nplan = '.'", "a folder or a device"),
        ("seed = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[-20:],
)
def test_an_absurd_study_is_refused(tmp_path, text, message):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match=message):
        run_study(walk_study(tmp_path, text), tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()
