"""Slips in a thermal model or in its requests, which could be solved all the same."""

import pytest

from core.errors import InputError, StepError
from tests.support.derivatives import fitted
from tests.support.heat import STEEL, HeatBench, built, grid, plane, vtu

BAR = vtu("hexahedron", *grid("hexahedron", (4, 1, 1), (0.04, 0.01, 0.01)))
TIME = {"step": 20, "steps": 10}
AIR = {"convection": [{"on": "outside", "coefficient": 10, "ambient": {"input": "air"}}]}
WALL = {"temperatures": [{"on": plane(0, 0), "value": {"input": "wall"}}]}
HEATED = {"sources": {"power": "all"}}


def steel(**properties):
    return {"materials": {"all": STEEL | properties}}


def radiating(emissivity):
    return {"radiation": [{"on": "outside", "emissivity": emissivity, "ambient": 300}]}


def melting(start):
    return steel(latent_heat={"value": 1e4, "from": start, "to": 330})


def warnings_of(heat, problem, **spec):
    bench = HeatBench()
    simulation = bench.run(bench.upload(BAR, steel() | heat, **spec), TIME, problem).simulation
    return " ".join(warning for warning in simulation.warnings if "time step" not in warning)


@pytest.mark.parametrize(
    ("heat", "right", "wrong", "says"),
    [
        (HEATED | AIR, [5, 298], [5, 25], "the input 'air' is 25 K, which is probably meant as Celsius"),
        (WALL, ["350 - t/4"], ["350 - 270*pulse(t, 50, 70)"], "the input 'wall' is 80 K"),
        (HEATED, [-5], [-40], "falls to -200 K, which is below absolute zero"),
        (HEATED | radiating("T/400"), [1], [20], "radiation.0.emissivity is 1."),
        (HEATED | steel(conductivity="k(T)^1.5"), [1], [20], "'k', which covers 250 to 350: it reaches 550"),
    ],
)
def test_inputs_that_make_no_sense_warn(heat, right, wrong, says):
    tables = {"k": {"at": [250, 350], "values": [9, 8]}} if "k(T)" in str(heat) else {}
    assert not warnings_of(heat, {"inputs": right}, tables=tables)
    assert says in warnings_of(heat, {"inputs": wrong}, tables=tables)


@pytest.mark.parametrize(
    ("heat", "right", "wrong", "says"),
    [
        (steel(conductivity="p"), 50, -0.1, "all.conductivity is -0.1, and not above 0"),
        (radiating("p"), 0.9, 90, "emissivity is 90, and not from 0 to 1"),
        (melting("p"), 328, 340, "latent_heat is -10, and not above 0"),
        (melting("p"), 328, 55, "latent_heat.from is 55 K, which is probably meant as Celsius"),
    ],
)
def test_parameters_that_make_no_sense_warn(heat, right, wrong, says):
    def warnings_at(value):
        return warnings_of(
            HEATED | heat, {"inputs": [1], "parameters": {"p": value}}, parameters={"p": right}
        )

    assert not warnings_at(right) and says in warnings_at(wrong)


def test_a_request_may_be_in_celsius_only_if_its_model_is():
    assert "initial_state is 25 K" in warnings_of(AIR, {"inputs": [298], "initial_state": 25})
    assert not warnings_of(AIR, {"inputs": [-10]}, initial_state=25)


def test_a_job_that_is_taken_over_keeps_its_warning():
    bench = HeatBench()
    request = bench.upload(BAR, steel() | AIR), TIME, {"inputs": [25]}
    later = bench.start(*request)
    later.take_over(bench.run(*request).simulation.handover())
    assert any("Celsius" in warning for warning in later.warnings)


@pytest.mark.parametrize(
    ("field", "right", "wrong", "says"),
    [
        ("conductivity", "k(T - 273.15)", "k(T)", "'k' begins at 20, so its points are probably in Celsius"),
        ("conductivity", "1 + abs(T - 300)^0.25", "1 + (T - 300)^0.25", "has no value within 1 K"),
        ("density", 1.2, 7.85e-9, "probably in other units"),
    ],
)
def test_properties_that_are_probably_slips_warn(field, right, wrong, says):
    def warnings_at(value):
        tables = {"k": {"at": [20, 600], "values": [54, 34]}}
        return " ".join(built(BAR, steel(**{field: value}), tables=tables)[1].warnings)

    assert not warnings_at(right) and says in warnings_at(wrong)


def test_a_steady_run_with_no_sink_names_the_ways_out():
    bench = HeatBench()
    with pytest.raises(StepError, match="`convection`, `radiation` or `temperatures`"):
        bench.run(bench.upload(BAR, steel() | HEATED), {"scheme": "steady"}, {"inputs": [1]})


def test_a_fit_refuses_celsius_but_not_a_part_that_is_cold():
    def fit(air, values, **spec):
        heat = {"convection": [{"on": "outside", "coefficient": "h", "ambient": air}]}
        heat["probes"] = {"all": {"mean": "all"}}
        model = (bench := HeatBench()).upload(BAR, steel() | heat, parameters={"h": 100}, **spec)
        measured = {"all": {"times": [20, 200], "values": values}}
        return fitted(bench, model, TIME, {}, fit={"parameters": {"h": {}}, "measured": measured}).result

    with pytest.raises(InputError, match=r"fit\.measured\.all: It falls to 35, .* probably in Celsius"):
        fit(350, [35, 70])
    assert fit(77, [259, 107]).rms < 2
    assert fit(77, [36, 70], initial_state=27).rms < 2
