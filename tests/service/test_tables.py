"""A table's time, as each client lets the user settle it."""

import logging
import math
from datetime import datetime, timedelta

import pytest

from romsieve import Client
from tests.service.test_cli import Shell
from tests.support.heat import STEEL, grid, vtu

# x' = -k x + u
TANK = {"A.txt": b"-0.001", "B.txt": b"0.001", "C.txt": b"1"}
SPEC = {"A": [{"matrix": "A", "coefficient": "k"}], "parameters": {"k": 2}, "inputs": ["heat"]}
LATE = "Record,Clock,CH1,CH2\n1,250000,10,0\n2,250060,10,0\n"


def test_the_client_names_the_time_and_a_run_warns_of_a_table_outside_it(service, api, tmp_path, caplog):
    model, file = api.upload(TANK, SPEC)["id"], tmp_path / "late.csv"
    file.write_text(LATE)

    def run(**options):
        table = client.read_table(file, model=model, columns={"heat": "CH1"}, **options)
        problem = {"model": model, "inputs": table["inputs"], "time": {"step": 10, "end": 3600}}
        return table, api.run({"problem": problem})

    with Client(service.url) as client, caplog.at_level(logging.WARNING):
        assert run()[0]["warnings"][0] in caplog.text
        assert "do not overlap" in run(time_column="Clock")[1]["warnings"][0]
        table, job = run(time_column=2, time_unit="min", time_origin="first")
    assert table["inputs"]["heat"]["times"] == [0, 3600] and not table["warnings"] + job["warnings"]
    assert api.post("/v1/tables?time_unit=weeks", content=LATE).status_code == 422


def test_only_temperatures_are_converted_and_only_for_a_model_in_kelvin(api):
    air = {"on": "outside", "coefficient": 10, "ambient": {"input": "air"}}
    heat = {"materials": {"all": STEEL}, "sources": {"power": "all"}, "convection": [air]}
    cube, log = vtu("hexahedron", *grid("hexahedron", (1, 1, 1))), "t,power,air,all\ns,C,°C,°F\n0,5,20,212"

    def read(start, measured):
        spec = {
            "mesh": "part.vtu",
            "initial_state": start,
            "heat": heat | {"probes": {"all": {"mean": "all"}}},
        }
        query = f"model={api.upload(cube, spec)['id']}&measured={measured}"
        tables = api.post(f"/v1/tables?{query}", content=log).json()["inputs"]
        return [table["values"][0] for table in tables.values()]

    assert read(300, False) + read(300, True) == pytest.approx([5, 293.15, 373.15])
    assert read(20, False) == [5, 20]


@pytest.mark.slow
def test_a_fit_to_a_log_that_began_later_than_the_inputs(service, api, tmp_path):
    model, start = api.upload(TANK, SPEC)["id"], datetime(2024, 3, 1, 6)
    (tmp_path / "in.csv").write_text("Date,CH1,CH2\n01/03/2024 06:00,10,0\n01/03/2024 07:00,10,0\n")
    rows = [
        f"{start + timedelta(seconds=t)},{10 - 10 * math.exp(-t / 1000)},0" for t in range(900, 3600, 300)
    ]
    (tmp_path / "log.csv").write_text("\n".join([",level,other", *rows]))
    job = Shell(tmp_path, ROMSIEVE_URL=service.url).json(
        *("run", model, "--inputs", "in.csv", "--measured", "log.csv", "--fit", "k", "--date-order", "dmy"),
        *(
            "--column",
            "heat=CH1",
            "--column",
            "y1=level",
            "--end",
            "3600",
            "--step",
            "10",
            "--scheme",
            "bdf2",
        ),
    )
    assert job["summary"]["fit"]["parameters"]["k"] == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_an_origin_is_not_shared_between_tables_in_different_units(service, api, tmp_path):
    (tmp_path / "in.csv").write_text("time,heat\n10,10\n70,10\n")
    rows = [f"{600 + t},{10 - 10 * math.exp(-t / 1000)}" for t in range(900, 3600, 300)]
    (tmp_path / "log.csv").write_text("\n".join(["time,y1", *rows]))
    shell, model = Shell(tmp_path, ROMSIEVE_URL=service.url), api.upload(TANK, SPEC)["id"]
    options = "--inputs in.csv --measured log.csv --fit k --end 3600 --step 10 --scheme bdf2 --time-unit min"
    run = "run", model, *options.split(), "--time-origin", "first", "--measured-time-unit", "s"
    assert "--measured-time-origin" in shell(*run, status=1).stderr
    job = shell.json(*run, "--measured-time-origin", "600")
    assert job["summary"]["fit"]["parameters"]["k"] == pytest.approx(1, rel=1e-3)
