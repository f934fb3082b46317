"""Which column of a table is the time, and what its cells mean."""

import io
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from core.errors import InputError
from core.specs.tables import TableOptions
from core.uploads.files.table import read_table
from core.uploads.files.tables.matching import Wanted
from tests.support.exports import workbook


def read(text, wanted=None, **options):
    raw = text if isinstance(text, bytes) else text.encode()
    return read_table(raw, "log.csv", TableOptions(**options), wanted and Wanted(wanted, "input"))


def of_cells(cells, heading="time", **options):
    cells = cells.split("|") if isinstance(cells, str) else cells
    return read("\n".join([f"{heading}\tu", *(f"{cell}\t{n}" for n, cell in enumerate(cells))]), **options)


def check(table, times, warns):
    assert table.inputs["u"].times == pytest.approx(times, abs=1e-9)
    assert [warns in warning for warning in table.warnings] == [True] if warns else not table.warnings


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        (",outside,u\n2024-03-01 06:00:00,2.0,0\n2024-03-01 06:10:00,3.5,10", None),
        ("Record,Test Time (s),u\n1,0,0\n2,600,10", None),
        ("time,u,Logged at\n0,0,05-Mar-24 9:00:00 AM\n600,10,05-Mar-24 9:10:00 AM", None),
        ("Step Time (s),TestTime,u\n5,0,0\n5,600,10", None),
        ("T,t_inlet,t,u\n20,30,0,0\n21,31,600,10", None),
        ("Time constant,u,Zeit\n1,0,0\n2,10,600", None),
        ("u,Uhrzeit,Datum\n0,23:55,29.02.2024\n10,00:05,01.03.2024", None),
        ("Date,Time,AM/PM,u\n3/1/24,11:55,AM,0\n3/1/24,12:05,PM,10", None),
        ("n,at,u\n1,2024-03-01 06:00,0\n2,2024-03-01 06:10,10", None),
        ("Total time,Cycle time,u\n0,0,0\n600,7,10", "tells another"),
        ("Date,Time (s),u\n2024-03-01,0,0\n2024-03-01,600,10", None),
        ("x,Dwell time,u\n1,0,0\n5,600,10", "If another holds it"),
        ("Datum;Uhrzeit;u\n01.03.24;06:00;1,5\n01.03.24;06:10;2,5", None),
        ("Date,Time,u\n45352,0.99306,0\n45353,0,10", None),
        ("Date,Time,u\n20240229,23:50,0\n20240301,00:00,10", None),
        ("x,u\n0,0\n600,10", "No column is named as the time"),
        (",x,u\n0,0,0\n1,600,10", "No column is named as the time"),
    ],
)
def test_the_time_is_chosen_by_evidence(text, warns):
    check(read(text), [0, 600], warns)


@pytest.mark.parametrize("column", ["b", "2", "B"])
def test_the_user_names_the_time_column(column):
    check(read("time,b,u\n0,5,1\n1,7,2", time_column=column), [5, 7], None)


@pytest.mark.parametrize(
    ("cells", "options", "times", "warns"),
    [
        ("250000|250600.1", {"time_origin": "first"}, [0, 600.1], None),
        ("10|12", {"time_origin": "9", "time_unit": "min"}, [60, 180], None),
        ("0|1.5", {"heading": "Time (h)"}, [0, 1.5], "set the time unit to h"),
        ("0|1.5", {"heading": "t_ms", "time_unit": "ms"}, [0, 0.0015], None),
        ("45352.25|45352.25694|45352.26389", {"heading": "Date"}, [0, 600, 1200], None),
        ("45352.25|45352.5", {}, [0, 21600], "spreadsheet's dates"),
        ("45352.25|45352.5", {"time_unit": "s"}, [45352.25, 45352.5], None),
        ("45352|45353", {}, [45352, 45353], "spreadsheet's dates"),
        ("45352|45353", {"time_unit": "d", "time_origin": "2024-02-29 12:00"}, [43200, 129600], None),
        ("1709272800000|1709272800500", {"heading": "timestamp"}, [0, 0.5], None),
        ("23:59:00|00:00:00|00:01:00", {}, [0, 60, 120], None),
        ("23:59:00|00:01:00", {"time_origin": "23:58:00"}, [60, 180], None),
        ("00:01:00|00:02:00", {"time_origin": "23:58:00"}, [180, 240], None),
        ("14:00:00|15:00:00", {"time_origin": "00:00:00"}, [50400, 54000], None),
        ("0 days 23:00:00|1 days 01:00:00.5", {}, [0, 7200.5], None),
        ("2024-03-01_06-00-00|01.03.2024 06.00.30", {}, [0, 30], "two ways"),
        ("20240229235959|20240301000001", {"heading": "Date"}, [0, 2], None),
        ("23:00:00|25:00:00", {}, [0, 7200], None),
        ("59:59.5|00:00.0|00:00.5", {}, [0, 0.5, 1], None),
        ("0:00|1:30", {}, [0, 5400], "hours and minutes"),
        ("0:00|1:30", {"time_unit": "min"}, [0, 90], None),
        ("Mar 1, 2024 6:00 PM|March 2, 2024 12:00 AM", {}, [0, 21600], None),
        ("Fri, 01 Mar 2024 06:00:00 GMT|1. März 2024 07:00 +00:30", {}, [0, 1800], None),
        ("20240301T060000|2024-03-01T07", {}, [0, 3600], None),
        ("2024-03-01 06:00|2024-03-01 07:00", {"time_origin": "05:00"}, [3600, 7200], None),
        # Day and month
        ("01/02/2024 06:00|01/02/2024 07:00", {}, [0, 3600], None),
        ("01.03.24|02.03.24", {}, [0, 86400], None),
        ("12/02/2024|13/02/2024", {}, [0, 86400], None),
        ("13/02/24|14/02/24|16/02/24", {}, [0, 86400, 259200], None),
        ("01/02/2024|01/03/2024", {"date_order": "dmy"}, [0, 29 * 86400], None),
        ("01/02/2024|01/03/2024", {"date_order": "mdy"}, [0, 86400], None),
        ("01/02/2024 23:00|01/03/2024 00:00", {}, [0, 3600], "month/day/year"),
        ("24/02/01 23:00|24/02/02 00:00", {}, [0, 3600], "year/month/day"),
        # Zones
        ("2024-03-31T01:30+01:00|2024-03-31T03:30+02:00", {}, [0, 3600], None),
        (
            "2024-03-01 06:00",
            {"heading": "Date, GMT-05:00", "time_origin": "2024-03-01T10:00Z"},
            [3600],
            None,
        ),
        # Seconds that a spreadsheet dropped, and jumps
        ("3/1/24 6:00|3/1/24 6:01|3/1/24 6:01|3/1/24 6:01|3/1/24 6:02", {}, [0, 20, 40, 60, 80], "spread"),
        ("6:00:00|6:00:00|6:00:01|6:00:01", {}, [0, 0.5, 1, 1.5], "spread"),
        ("3/1/24 6:00|3/1/24 7:00|3/1/24 7:00|3/1/24 8:00", {}, [0, 3600, 3600, 7200], None),
    ],
)
def test_what_the_times_mean(cells, options, times, warns):
    check(of_cells(cells, **options), times, warns)


@pytest.mark.parametrize(
    ("cells", "options", "says"),
    [
        ("01/02/2024|01/03/2024", {}, "line 2.*ambiguous.*dmy.*mdy"),
        ("01/02/2024 06:00|01/02/2024 07:00", {"time_origin": "2024-01-01"}, "ambiguous"),
        ("24/03/01|24/03/05", {}, "ambiguous.*dmy.*ymd"),
        ("13/02/2024|02/14/2024", {}, "line 3.*order of the others"),
        ("2024-03-31 02:30|2024-03-31 03:30", {"time_zone": "Europe/Berlin"}, "line 2.*left out"),
        ("2024-03-01 06:00Z|2024-03-01 07:00", {}, "line 3.*no offset"),
        ("2024-03-01|2024-03-01|2024-03-01|2024-03-02", {}, "no time of day"),
        ("2024-03-01", {"time_zone": "../Berlin"}, "time zone.*unknown"),
        ("2024-03-01", {"time_origin": "5"}, "origin '5' is not like"),
        ("0|1", {"time_origin": "nan"}, "origin 'nan' is not like"),
        ("0|1", {"time_column": "clock"}, "1 'time', 2 'u'"),
    ],
)
def test_what_cannot_be_told_is_refused(cells, options, says):
    with pytest.raises(InputError, match=says):
        of_cells(cells, **options)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize(
    ("zone", "day"),
    [("Europe/Berlin", (3, 30)), ("Europe/Berlin", (10, 26)), ("America/Denver", (11, 3))],
)
def test_a_change_of_daylight_saving(zone, day, minutes, newest_first):
    times = [60 * minutes * row for row in range(30 * 60 // minutes)]
    moments = [datetime(2024, *day, tzinfo=UTC) + timedelta(seconds=seconds) for seconds in times]
    cells = [f"{one.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M}" for one in moments][
        :: -1 if newest_first else 1
    ]
    check(of_cells(cells, time_zone=zone), times, None)
    try:
        said = of_cells(cells).warnings[0]
    except InputError as error:
        said = str(error)
    assert "set the time zone" in said


@pytest.mark.parametrize(
    ("inputs", "measured", "times", "warns"),
    [
        ("2024-03-01 06:00|2024-03-01 07:00", "01.03.2024 06:10", [600], None),
        ("2024-03-01 06:00+01:00", "2024-03-01 05:10Z", [600], None),
        ("03/01/24 06:00", "03/01/24 06:10", [600], None),
        ("06:00:00", "06:10:00", [600], None),
        ("2024-03-01 06:00", "5|6", [5, 6], None),
        ("2024-03-01 06:00", "00:10:00", [0], "first row"),
    ],
)
def test_measurements_count_from_the_inputs_origin(inputs, measured, times, warns):
    check(of_cells(measured, inputs_origin=of_cells(inputs).time_origin), times, warns)


def test_a_bad_column_matters_only_if_it_is_used():
    text = "t,u,v,v,state\n0,1,2 V,1,3rd\n1,2,#DIV/0!,1,4th"
    assert read(text, ["u"]).inputs["u"].values == [1, 2]
    with pytest.raises(InputError, match=r"line 2.*'3rd'"):
        read(text, ["u"], column=["u=state"])


def test_a_workbook_with_dates_and_clock_times_apart():
    rows = [["Date", "Time", "u"], [date(2024, 2, 29), time(23, 50), 1], [date(2024, 3, 1), time(0), 2]]
    check(read(workbook(Data=rows)), [0, 600], None)


@pytest.mark.parametrize("far", [None, " ", "checked"])
def test_cells_in_a_workbooks_last_column_cost_no_room(monkeypatch, far):
    monkeypatch.setattr("core.limits.UNPACKED_BYTES", 2**20)
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for line, row in enumerate([["t", "u"], *([n, 2 * n] for n in range(300))], 1):
        book.active.append(row)
        book.active.cell(line, 16384, far).number_format = "0.00"
    book.active.cell(1_048_576, 16384).number_format = "0.00"
    book.save(stream)
    assert read(stream.getvalue()).inputs["u"].values == list(range(0, 600, 2))
