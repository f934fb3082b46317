"""Tables that read without an error, and might be taken for something that they are not."""

import pytest

from core.errors import InputError
from core.uploads.files.table import read_table
from core.uploads.files.tables.matching import Wanted
from tests.files.test_table_times import check, of_cells, read


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("Time (hours since start),u", "set the time unit to h"),
        ("Minutes elapsed,u", "set the time unit to min"),
        ("time (days since 2000-01-01 00:00),u", "set the time unit to d"),
        ("Time (ms).1,u", "set the time unit to ms"),
        ("Time,u\nPoint,Smp\nmin,kW", "set the time unit to min"),
        ("Time unit: ms\nTime,u", "set the time unit to ms"),
        ("Time (years),u", "not to be seconds"),
        ("Time,u\n[ps],V", "not to be seconds"),
        ("Time (0.1 s),u", "not to be seconds"),
        ("Date,u", "digits of clock times or dates"),
        ("Time remaining (s),u", "No column is named as the time"),
        ("Duration (s),u", "No column is named as the time"),
        ("Time (s) of pump,u", None),
    ],
)
def test_a_heading_that_speaks_against_seconds_is_heeded(text, warns):
    check(read(f"{text}\n0,1\n2,3"), [0, 2], warns)
    check(read(f"{text}\n0,1\n2,3", time_unit="s", time_column="1"), [0, 2], None)


@pytest.mark.parametrize(
    ("cells", "warns"),
    [
        ("0850|0855|0900|0905", "digits of clock times"),
        ("115958|115959|120000|120001", "digits of clock times"),
        ("10.58|10.59|11.00|11.01", "digits of clock times"),
        ("100|150|200|250", None),
        ("1|2|5|10|20|50|100", None),
        ("0|0|1|1|2|2", "several rows"),
        ("0|1|1|2|2|3", None),
    ],
)
def test_numbers_that_look_like_something_else_are_doubted(cells, warns):
    check(of_cells(cells), list(map(float, cells.split("|"))), warns)


@pytest.mark.parametrize(
    ("text", "times", "warns"),
    [
        ("STATIONS_ID;MESS_DATUM;u\n44;2024030123;1.5\n44;2024030200;2.5", [0, 3600], None),
        ("Year,Month,Day,u\n2024.0,2.0,29.0,1\n2024,3,1,2", [0, 86400], None),
        ("u,Day,Month,Year,Hour\n1,31,1,2024,23\n2,1,2,2024,0", [0, 3600], None),
        ("YEAR,MO,DY,Time,u\n2024,1,31,23:50,1\n2024,2,1,00:00,2", [0, 600], None),
        ("Year,Month,Day,Hour,Minute,Second,u\n2024,1,2,3,4,59,1\n2024,1,2,3,5,0.5,2", [0, 1.5], None),
        ("Time,u,Mode\n14 Mar 2024 10:00:00,1.5,a\n14 Mar 2024 10:00:30,2.5,a", [0, 30], None),
        ("Time,u\n20240301115959,1\n20240301120000,2", [0, 1], None),
        ("Date,Time,ms,u\n2024-01-01,10:00:00,50,1\n2024-01-01,10:00:01,400,2", [0, 1.35], None),
        ('"a"\n"Time Step" "u etc.."\n("Time Step" "u" "flow-time")\n1 300 0.5\n2 301 1.0', [0.5, 1], None),
        ("Time,Sensor,u\n0,A,1\n1,B,90\n2,A,2\n3,B,91", [0, 1, 2, 3], "take turns"),
        ("Time,Mode,u\n0,heat,1\n1,heat,2\n2,cool,2\n3,cool,1", [0, 1, 2, 3], None),
        ("Time u of inlet\n0 1 2\n1 3 4", [0, 1], "4 names over 3 columns"),
    ],
)
def test_rows_are_read_as_they_are_meant_or_doubted(text, times, warns):
    check(read(text), times, warns)


def test_a_first_column_that_counts_is_doubted_where_there_is_no_header():
    assert "only count the rows" in read("1,0.0,5\n2,0.5,4\n3,1.0,7").warnings[0]
    assert not read("1,9,5\n2,0.5,4\n3,1.0,7").warnings


@pytest.mark.parametrize("cells", ["-00:00:01|00:00:00|00:00:01", "about 0|1|2", "#DIV/0!|1|2"])
def test_a_first_row_with_a_faulty_time_is_not_taken_for_a_header(cells):
    with pytest.raises(InputError, match=r"line 2: .* is not a time"):
        of_cells(cells)


def test_an_option_that_gainsays_the_heading_is_doubted():
    """It may have been meant for the other table of a fit."""
    check(of_cells("0|1", "Time (s)", time_unit="min"), [0, 60], "another table")
    dates = "2024-03-01 06:00|2024-03-01 06:01"
    check(of_cells(dates, "Time (UTC)", time_zone="Europe/Berlin"), [0, 60], "another table")
    check(of_cells(dates, "Time (UTC+01:00)", time_zone="Europe/Berlin"), [0, 60], None)


@pytest.mark.parametrize("measured", ["2024-03-01T06:00Z|2024-03-01T06:01Z", "1709272800|1709272860"])
def test_measurements_in_utc_are_doubted_beside_inputs_in_no_zone(measured):
    check(of_cells(measured, "Timestamp", inputs_origin="2024-03-01 06:00:00"), [0, 60], "inputs' dates")
    check(of_cells(measured, "Timestamp", inputs_origin="2024-03-01 06:00:00+01:00"), [3600, 3660], None)


def test_a_unit_that_is_passed_over_is_told():
    assert "not converted" in read("time,u (kW)\n0,1\n1,2", ["u"]).notes[0]


@pytest.mark.parametrize(
    ("kelvin", "headings"),
    [
        (
            323.15,
            ["u (°C)", "u [degC]", "u_deg_C", "u (C)", "u (ºC)", "u/℃", "u Celsius", "u\ns,°C", "u\ns,C"],
        ),
        (283.15, ["u (°F)", "u\ns,Deg F"]),
        (50, ["u", "u (K)", "C", "Channel F", "u (45° corner)", "u\ns,K"]),
    ],
)
def test_a_temperature_is_converted_if_its_heading_has_the_unit(kelvin, headings):
    for heading in headings:
        table = read_table(
            f"time,{heading}\n0,50\n1,50".encode(), "log", wanted=Wanted(["u"], "input", ["u"])
        )
        assert table.inputs["u"].values == pytest.approx([kelvin] * 2), heading
        notes = " ".join(table.notes)
        assert ("was converted" in notes) == (kelvin != 50) and (kelvin == 50 or "not converted" not in notes)
