"""One signal, laid out as each instrument writes it, and then saved again by a spreadsheet."""

import csv
import io
import re

import pytest

from core.specs.tables import TableOptions
from core.uploads.files.table import read_table
from core.uploads.files.tables.matching import Wanted
from tests.support.exports import workbook

TIMES, VALUES = [0, 30, 60], [20.5, 21.25, -3.5]
_LABVIEW = (
    "LabVIEW Measurement,\nWriter_Version,2\nX_Columns,One\nDate,2024/03/01\nTime,06:00:00.5\n"
    "***End_of_Header***,\n\nChannels,2\nSamples,3,3\nDate,2024/03/01,2024/03/01\n"
    "Time,06:00:00.5,06:00:00.5\nX_Dimension,Time,Time\nX0,0.0E+0,0.0E+0\nDelta_X,30.000000,30.000000\n"
    "***End_of_Header***\nX_Value,Plate,Air,Comment\n"
)
LOGGERS = {  # the signal's column, and the file
    "Campbell TOA5": (
        "Plate_Avg",
        '"TOA5","Roof","CR1000","4711","CR1000.Std.32","CPU:roof.CR1","1234","Fast"\n'
        '"TIMESTAMP","RECORD","Plate_Avg","BattV"\n"TS","RN","Deg C","Volts"\n"","","Avg","Smp"\n'
        '"2024-03-01 23:59:30",7,20.5,12.1\n"2024-03-01 24:00:00",8,21.25,"NAN"\n'
        '"2024-03-02 00:00:30",9,-3.5,12.2\n',
    ),
    "HOBOware": (
        "Temp",
        '"Plot Title: Attic"\n"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 12, SEN S/N: 12)",'
        '"Stopped (LGR S/N: 12)","End Of File (LGR S/N: 12)"\n1,03/01/24 12:59:30 PM,20.5,,\n'
        "2,03/01/24 01:00:00 PM,21.25,,\n3,03/01/24 01:00:30 PM,-3.5,,\n4,03/01/24 01:00:41 PM,,Logged,\n",
    ),
    "LabVIEW": ("Plate", _LABVIEW + "0.0000,20.5,1,begun\n30.0000,21.25,2\n60.0000,-3.5,3\n"),
    "LabVIEW without times": ("Plate", _LABVIEW + ",20.5,1\n,21.25,2\n,-3.5,3\n"),
    "LabVIEW in segments": (
        "Plate",
        _LABVIEW + ",20.5,1\n,21.25,2\n\nChannels,2\nSamples,1,1\nX0,6.0E+1,6.0E+1\nDelta_X,30.0,30.0\n"
        "***End_of_Header***\nX_Value,Plate,Air,Comment\n,-3.5,3\n",
    ),
    "Keysight BenchLink": (
        "101 (C)",
        "Name:,Data 1\nAcquisition Date:,3/1/2024 6:00:00 AM\nTotal Channels:,2\n"
        "Channel,Name,Function,Range,Resolution,Scale,Gain,Offset\n101,,Temp (Type K),None,C,FALSE,1,0\n"
        "102,,DC Voltage,Auto,5.5,FALSE,1,0\nScan  Control:,Start Action:,Immediately\n"
        "Scan,Time,101 (C),Alarm 101,102 (VDC),Alarm 102\n1,3/1/2024 06:00:00:040,20.5,0,9.9E+37,0\n"
        "2,3/1/2024 06:00:30:040,21.25,0,1,0\n3,3/1/2024 06:01:00:040,-3.5,0,1,0\n",
    ),
    "Keysight BenchVue": (
        "101",
        "Address,USB0\nModel,DAQ970A\nStart Time,2024-03-01 06:00:00.100\n"
        "Scan Sweep Time (Sec),Scan Number,101 (°C)\n2024-03-01 06:00:00.100,1,20.5\n"
        "2024-03-01 06:00:30.100,2,21.25\n2024-03-01 06:01:00.100,3,-3.5\n",
    ),
    "Keysight oscilloscope": ("1", "x-axis,1,2\nsecond,Volt,Volt\n+0.0E+00,20.5,1\n30,21.25,1\n60,-3.5,1\n"),
    "PicoLog": (
        "Channel 1",
        '"","Channel 1 Ave. (C)"\n"00:00:00","20.5"\n"00:00:30","21.25"\n"00:01:00","-3.5"\n',
    ),
    "PicoScope": ("Channel A", "Time,Channel A\n(s),(V)\n\n0,20.5\n30,21.25\n60,-3.5\n"),
    "Rigol": ("CH1", "X,CH1,Start,Increment,\nSequence,Volt,0.0e+00,3.0e+01,\n0,20.5,\n1,21.25,\n2,-3.5,\n"),
    "Tektronix TDS": (
        "u1",
        "Record Length,3.0e+00,,0.0,20.5,\nSample Interval,3.0e+01,,30.0,21.25,\n,,,60.0,-3.5,\n",
    ),
    "Tektronix MSO": (
        "CH1",
        "Model,MSO44\nHorizontal Units,s\nSample Interval,30\nRecord Length,3\nLabel,\nTIME,CH1\n"
        "0,20.5\n30,21.25\n60,-3.5\n",
    ),
    "LeCroy": (
        "Ampl",
        "LECROYWR104,23,Waveform\nSegments,1,SegmentSize,3\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,01-Mar-2024 06:00:00,0\nTime,Ampl\n0,20.5\n30,21.25\n60,-3.5\n",
    ),
    "Siglent": ("CH1", "Record Length,Analog:3\nSource,CH1\nSecond,Volt\n0,20.5\n30,21.25\n60,-3.5\n"),
    "Graphtec": (
        "CH1",
        "Vendor,GRAPHTEC\nStart time,2024-03-01,06:00:00\nData\nNumber,Date&Time,ms,CH1,Alarm\n"
        "NO.,Time,ms,degC,A1234\n1,2024/03/01 06:00:00,0,+20.5,LLLL\n2,2024/03/01 06:00:30,0,+21.25,LLLL\n"
        "3,2024/03/01 06:01:00,0,-3.5,LLLL\n",
    ),
}


def _german(cell):
    cell = re.sub(r"^(\d{4})[-/](\d\d)[-/](\d\d)", r"\3.\2.\1", cell)
    return cell.replace(".", ",") if re.fullmatch(r"[-+\d.eE]+", cell) and cell.count(".") == 1 else cell


def _padded(rows, separator, rewritten=str):
    text, width = io.StringIO(), max(map(len, rows))
    csv.writer(text, delimiter=separator).writerows(
        [*map(rewritten, r), *[""] * (width - len(r))] for r in rows
    )
    return text.getvalue()


def _typed(cell):
    return float(cell) if re.fullmatch(r"[-+]?\d[\d.]*([eE][-+]\d+)?", cell) else cell or None


SAVED = {
    "padded": lambda rows: _padded(rows, ",").encode("cp1252"),
    "German": lambda rows: _padded(rows, ";", _german).encode("utf-8-sig"),
    "Unicode text": lambda rows: _padded(rows, "\t").encode("utf-16"),
    "workbook": lambda rows: workbook(Sheet1=[list(map(_typed, row)) for row in rows]),
}


@pytest.mark.parametrize("saved", [None, *SAVED])
@pytest.mark.parametrize("logger", LOGGERS)
def test_a_loggers_file_however_it_was_saved(logger, saved):
    column, text = LOGGERS[logger]
    raw = SAVED[saved](list(csv.reader(io.StringIO(text)))) if saved else text.encode()
    table = read_table(raw, "log", TableOptions(column=[f"heat={column}"]), Wanted(["heat"], "input"))
    assert (table.inputs["heat"].times, table.inputs["heat"].values) == (TIMES, VALUES)
    assert not table.warnings


@pytest.mark.parametrize("logger", ["HOBOware", "Keysight BenchVue", "PicoLog", "Rigol"])
def test_counters_and_markers_are_not_taken_for_the_one_input(logger):
    table = read_table(LOGGERS[logger][1].encode(), "log", wanted=Wanted(["u"], "input"))
    assert table.inputs["u"].values == VALUES


def test_a_code_for_no_reading_is_a_gap_unless_the_readings_are_as_large():
    table = read_table(b"t,a,b,c\n0,1,9.9E+37,-9000\n1,-9999,2,-9999\n2,3,3,0\n", "log")
    assert [column.values for column in table.inputs.values()] == [[1, 3], [2, 3], [-9000, -9999, 0]]
    assert len(table.warnings) == 2 and "line 3" in table.warnings[0]
