import contextlib
from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from core.errors import InputError
from core.specs.tables import TableOptions
from core.uploads.files.table import read_table
from tests.support.exports import workbook

EXPECTED = {"flow": ([0, 0.5, 2], [1250.5, -3, 4e-5]), "heat": ([0, 0.5, 2], [7, 8, 9])}
SAVED_AS = {
    "plain": "time,flow,heat\n0,1250.5,7\n0.5,-3,8\n2,4e-5,9\n",
    "German": "sep=;\r\nZeit;flow;heat\r\n0;1.250,5;7\r\n0,5;-3;8\r\n2;4,00E-05;9\r\n;;\r\n",
    "quoted, grouped": '"t","flow","heat",\n"0","1,250.5","7",\n"0.5","\u22123","8",\n"2","4e-5","9",\n',
    "logger": "Logger 7\nRate,2\n\n# started\nt\tflow\theat\n[s]\t[l/s]\t[W]\n"
    "0\t1250.5\t7\n.5\t-3\t8\n2\t4e-5\t9\nEnd\n",
    "savetxt": "# t flow heat\n0.0e+00  1.2505e+03 7\n5.0e-01 -3.0e+00 8\n2.0e+00  4.0e-05 9",
    "time last": "flow,heat,Time (s)\r1250.5,7,0\r-3,8,0.5\r4e-5,9,2\r",
    "pandas": ",t,flow,heat\n0,0,1250.5,7\n1,0.5,-3,8\n2,2,4e-5,9\n",
    "timestamps": "timestamp,flow,heat\n2024-02-29T23:59:59Z,1250.5,7\n"
    "2024-02-29T23:59:59.5Z,-3,8\n2024-03-01T00:00:01Z,4e-5,9\n",
    "clock": "time;flow;heat\n12:00:00;1250.5;7\n12:00:00.5;-3;8\n12:00:02;4e-5;9\n",
    "date and clock apart": "date,time,flow,heat\n2024-02-29,23:59:59,1250.5,7\n"
    "2024-02-29,23:59:59.5,-3,8\n2024-03-01,00:00:01,4e-5,9\n",
    "much text": "t_s,flow,heat,a,b,c,d\nseconds,litres,watts,-,-,-,-\n"
    "0,1250.5,7,S1,on,x,y\n0.5,-3,8,S2,on,x,y\n2,4e-5,9,S1,on,x,y\n",
    "newest first": "time,flow,heat,remark\n2,4e-5,9,fine\n0.5,-3,8,\n0,1250.5,7,ok\n",
}


def columns(raw, **options):
    return {
        name: (table.times, table.values)
        for name, table in read_table(raw, "inputs.csv", TableOptions(**options)).inputs.items()
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("kind", SAVED_AS)
def test_tables_as_people_save_them(kind, encoding):
    assert columns(SAVED_AS[kind].encode(encoding)) == EXPECTED


def test_no_header_gaps_and_legacy_names():
    assert columns(b"0,1\n1,2\n") == {"u1": ([0, 1], [1, 2])}
    assert columns("t,T °C,b\n0,1,\n1,,5\n2,3,6\n".encode("cp1252")) == {
        "T °C": ([0, 2], [1, 3]),
        "b": ([1, 2], [5, 6]),
    }
    assert columns(b"seconds,T\n0,20\n1,21\n") == columns(b"x,T\n0,20\n1,21\n") == {"T": ([0, 1], [20, 21])}


def test_a_doubtful_mark_is_asked_about():
    raw = b"t;u\n0;1,234\n1;2,500\n"
    with pytest.raises(InputError, match=r"line 2.*'1,234'.*decimal"):
        columns(raw)
    assert columns(raw, decimal=",")["u"][1] == [1.234, 2.5]
    assert columns(raw, decimal=".")["u"][1] == [1234, 2500]


@pytest.mark.parametrize(
    ("raw", "says"),
    [
        (b"", "No row"),
        (b"t,u\n0,1\n2,1\n1,1\n3,1\n", "line 4.*out of order"),
        (b"t,u\n0,1\n1,2 V\n", "line 3.*'2 V'"),
        (b"t,u\n0,1\n1,inf\n", "line 3.*'inf'"),
        (b"t,u,u\n0,1,2\n", "Two columns"),
        (b"t,u,v\n0,1,2\nt,v,u\n1,2,1\n", "line 3.*not a time"),
        (b"t,u\n0,1\nTotal,1\n", "line 3.*not a time"),
        (b"t,u\n01/02/2024,1\n01/03/2024,1\n", "ISO"),
        (b"t,u\n0,0,1,5\n0,5,2,5\n", "semicolons"),
        (b"t,u,v\n#REF!,1,2\n1,3,4\n", "line 2.*not a time"),
        (b"PK\3\4", "workbook"),
    ],
)
def test_refusals_name_the_line(raw, says):
    with pytest.raises(InputError, match=says):
        columns(raw)


@given(
    st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "A title", "# comment"]),
)
def test_what_is_written_is_read_back(values, marks, ending, title):
    separator, decimal = marks
    times = [0.25 + index for index in range(len(values))]
    rows = [
        separator.join(repr(number).replace(".", decimal) for number in pair)
        for pair in zip(times, values, strict=True)
    ]
    assert columns(ending.join([title, f"t{separator}u", *rows]).encode()) == {"u": (times, values)}


@settings(max_examples=1000)
@given(st.binary(max_size=40) | st.text('t,;\t "\n\n0011.-e#:u', max_size=40).map(str.encode))
def test_any_bytes_give_a_sound_table_or_a_clear_refusal(raw):
    with contextlib.suppress(InputError):
        for times, values in columns(raw).values():
            assert times == sorted(times) and len(times) == len(values) > 0


def test_one_row_too_many_is_refused_by_name(monkeypatch):
    monkeypatch.setattr("core.limits.TABLE_ROWS", 3)
    assert len(read_table(b"t,u\n0,1\n1,1\n2,1\n", "a.csv").inputs["u"].times) == 3
    with pytest.raises(InputError, match="over 3 rows"):
        read_table(b"t,u\n0,1\n1,1\n2,1\n3,1\n", "a.csv")


@pytest.mark.parametrize(
    ("header", "name"),
    [
        ("% Model: rod\n% Time (s)   Heat (W)", "Heat (W)"),
        ("# t [s] heat flow [W]\n# checked twice", "heat flow [W]"),
        ("%time\theat flow", "heat flow"),
        ("# Version: 2\n# t q", "q"),
        ("# measured on the second day", "u1"),
    ],
)
def test_a_header_behind_a_comment_mark(header, name):
    table = read_table(f"{header}\n0    0\n0.5   12\n1   4\n".encode(), "heat.txt")
    assert {key: column.values for key, column in table.inputs.items()} == {name: [0, 12, 4]}


def test_a_workbook():
    start = datetime(2024, 2, 1, 13, 30)
    rows = [["Logged"], ["time", "heat"], [start, 0], [start + timedelta(minutes=1), 1.234]]
    heat = read_table(workbook(About=[["A logger"]], Data=rows), "loads.xlsx").inputs["heat"]
    assert (heat.times, heat.values) == ([0, 60], [0, 1.234])
