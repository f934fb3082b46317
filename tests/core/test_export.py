"""Exported ROMs, run against the full model with inputs that their jobs never had."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from core.analyses.defaults import complete
from core.analyses.export.rom import export
from core.analyses.frequency import interpolant
from core.errors import RomsieveError
from core.specs.base import validate
from core.specs.simulation import SimulationRequest
from tests.support import linear, models
from tests.support.local import model_of, read

STEPS = 200
SIGNALS = {
    "step": np.ones(STEPS),
    "noise": np.random.default_rng(0).standard_normal(STEPS),
    "fast sine": np.sin(1.3 * np.arange(STEPS)),
    "pulse": 1.0 * (np.arange(STEPS) == 3),
}


def exported(
    variables, step, spec=None, tolerance=1e-3, steps=STEPS, order=None, with_basis=False, **problem
):
    model, info = model_of(variables, linear.spec_of(variables) if spec is None else spec)
    problem = (
        problem
        if "frequencies" in problem
        else {"inputs": [0] * len(info.inputs), "time": {"step": step, "steps": steps}, **problem}
    )
    body = {"problem": {"model": info.id, **problem}, "tolerance": {"output": tolerance}}
    return export(complete(validate(SimulationRequest, body), info), model, with_basis, order)


def first_order(m):
    n, B = m["B"].shape[0], sp.csr_array(m["B"]).toarray()
    start = np.broadcast_to(m.get("initial_state", 0.0), n)
    if "M" not in m:
        return {"E": sp.eye_array(n), "c": np.zeros(n), **m, "B": B, "x0": start}
    return {
        "E": sp.block_diag([sp.eye_array(n), m["M"]]),
        "A": sp.block_array([[None, sp.eye_array(n)], [-m["K"], -m.get("damping", 0 * m["K"])]]),
        "B": np.vstack([0 * B, B]),
        "C": np.hstack([m["C"], m.get("C_velocity", 0 * m["C"])]),
        "c": np.zeros(2 * n),
        "x0": np.append(start, m.get("initial_velocity", np.zeros(n))),
    }


def simulate(m, inputs, step, theta):
    """The states and outputs of the theta method, for inputs that are constant over each step."""
    E, A, states = sp.csc_array(m["E"]), sp.csc_array(m["A"]), [m["x0"]]
    solve = splu(sp.csc_array(E - theta * step * A)).solve
    for u in inputs:
        states.append(states[-1] + step * solve(A @ states[-1] + m["B"] @ u + np.ravel(m["c"])))
    states = np.array(states[1:])
    return states, (m["C"] @ states.T + (m["D"] @ inputs.T if "D" in m else 0)).T + m.get("y0", 0)


def worst_error(rom, variables, step, signals=SIGNALS):
    """Over its swing, of any output under any signal at any one input. Structures are not damped further."""
    full, errors, theta = first_order(variables), [], 0.5 if "M" in variables else 1.0
    for signal in signals.values():
        for unit in np.eye(rom["B"].shape[1]):
            (_, true), (_, found) = (simulate(m, np.outer(signal, unit), step, theta) for m in (full, rom))
            errors.append(
                np.abs(found - true).max(axis=0) / np.abs(true - full["C"] @ full["x0"]).max(axis=0)
            )
    return np.max(errors)


def moving():
    membrane, shape = linear.membrane(10), np.sin(np.arange(100) / 30)
    return {
        **membrane,
        "C_velocity": membrane["C"] * [[0], [1]],
        "initial_state": shape / 99,
        "initial_velocity": shape / 9,
    }


CASES = {
    "heat": (models.heat, 0.01),
    "a warm start and a constant load": (
        lambda: {**models.heat(), "c": np.full((200, 1), 0.01), "initial_state": np.full(200, 293.0)},
        0.01,
    ),
    "far from normal, with D": (linear.drift, 0.002),
    "a circuit, with a singular E": (models.ladder, 1e-10),
    "light damping": (lambda: linear.membrane(10), 0.2),
    "moving at the start": (moving, 0.2),
    "free and undamped": (lambda: linear.membrane(10, damping=0, free=True), 0.2),
}


@pytest.mark.parametrize("case", CASES)
def test_the_rom_is_stable_and_holds_for_other_inputs(case):
    build, step = CASES[case]
    rom = exported(variables := build(), step)
    assert np.array_equal(rom["E"], np.eye(len(rom["A"])))
    assert len(rom["A"]) <= (200 if "M" in variables else 100)
    growth = np.linalg.eigvals(rom["A"]).real.max()
    assert growth <= 0 if "undamped" in case else growth < 0
    assert rom["time_scales"].tolist() == [step, STEPS * step] and not len(rom["notes"])
    assert worst_error(rom, variables, step) <= 1e-3


def test_a_tighter_tolerance_gives_a_larger_and_better_rom():
    loose, tight = (exported(linear.drift(), 0.002, tolerance=share) for share in (1e-1, 1e-8))
    assert len(loose["A"]) < len(tight["A"])
    assert (
        worst_error(tight, linear.drift(), 0.002) <= 1e-8 < worst_error(loose, linear.drift(), 0.002) <= 0.1
    )


@pytest.mark.parametrize(
    "case", ["a warm start and a constant load", "a circuit, with a singular E", "moving at the start"]
)
def test_the_basis_gives_the_full_state(case):
    build, step = CASES[case]
    rom = exported(variables := build(), step, with_basis=True)
    inputs = np.ones((STEPS, rom["B"].shape[1]))
    true, found = (simulate(m, inputs, step, 1.0)[0] for m in (first_order(variables), rom))
    lifted = found @ rom["V"].T + inputs @ rom["V_direct"].T + rom["x_offset"]
    assert np.abs(lifted - true).max() <= 1e-2 * np.abs(true - true[0]).max()


def test_it_is_at_the_jobs_parameters_and_initial_state():
    heat = models.heat()
    spec = {"parameters": {"k": 1}, "A": [{"matrix": "A", "coefficient": "k"}]}
    rom = exported(heat, 0.01, spec, parameters={"k": 3}, initial_state=2.0)
    assert (rom["parameter_names"].tolist(), rom["parameter_values"].tolist()) == (["k"], [3])
    assert worst_error(rom, {**heat, "A": 3 * heat["A"], "initial_state": 2.0}, 0.01) <= 1e-3


def test_an_unstable_model_stays_unstable_and_says_so():
    heat = models.heat()
    rom = exported(variables := {**heat, "A": heat["A"] + 5 * heat["E"]}, 0.01)
    assert "unstable" in rom["notes"][0]
    assert worst_error(rom, variables, 0.01) <= 1e-3


def test_a_heater_that_is_measured_where_it_acts_needs_no_singular_mass():
    heat = models.heat()
    rom = exported(variables := {**heat, "C": np.eye(200)[[40, 41, 42]]}, 0.1)
    assert np.array_equal(rom["E"], np.eye(len(rom["E"])))
    assert worst_error(rom, variables, 0.1) <= 1e-3


def test_an_output_that_differentiates_keeps_a_singular_mass():
    """The current of a voltage source that has a capacitor and an RC branch across it."""
    circuit = {
        "E": np.diag([1.0, 0.5, 0.0]),
        "A": np.array([[-1.0, 1, 1], [1, -1, 0], [-1, 0, 0]]),
        "B": np.array([[0.0], [0], [1]]),
        "C": np.array([[0.0, 0, 1]]),
    }
    rom = exported(circuit, 0.01)
    assert "derivatives" in rom["notes"][0]
    assert worst_error(rom, circuit, 0.01) <= 1e-3


@pytest.mark.parametrize("resistance", [1e-4, 1e-8, 1e-10])
def test_a_circuit_that_only_seems_to_differentiate_needs_no_singular_mass(resistance):
    """The source has a resistance, so its current can be eliminated."""
    circuit = {
        "E": np.diag([1.0, 0.5, 0.0]),
        "A": np.array([[-1.0, 1, 1], [1, -1, 0], [-1, 0, -resistance]]),
        "B": np.array([[0.0], [0], [1]]),
        "C": np.array([[0.0, 0, 1]]),
    }
    rom = exported(circuit, 0.01)
    assert np.array_equal(rom["E"], np.eye(len(rom["E"]))) and not len(rom["notes"])
    assert worst_error(rom, circuit, 0.01) <= 1e-3


@pytest.mark.parametrize(("seed", "step"), [(0, 1e-9), (1, 1e-11), (2, 1e-8), (3, 1e-12)])
def test_a_power_grid_with_ideal_sources_is_exported_with_a_regular_mass(seed, step):
    rom = exported(grid := linear.power_grid(seed), step)
    assert np.array_equal(rom["E"], np.eye(len(rom["E"]))) and not len(rom["notes"])
    assert np.linalg.eigvals(rom["A"]).real.max() < 0
    assert worst_error(rom, grid, step, {"noise": SIGNALS["noise"], "step": SIGNALS["step"]}) <= 1e-3


def test_one_state_less_than_the_export_has_fails_the_check_and_an_order_tells_its_error():
    heat = models.heat()
    rom = exported(heat, 0.01)
    assert len(rom["A"]) <= 20
    assert rom["error"] <= 5e-4 < exported(heat, 0.01, order=len(rom["A"]) - 1)["error"]
    for order in (6, 12, 24):
        cut = exported(heat, 0.01, order=order)
        assert len(cut["A"]) == order and np.linalg.eigvals(cut["A"]).real.max() < 0
        assert cut["error"] / 30 <= worst_error(cut, heat, 0.01) <= 2 * cut["error"]
        assert ("higher order" in " ".join(cut["notes"])) == (cut["error"] > 1e-3)
    with pytest.raises(RomsieveError, match=r"from 1 to \d+ states, not 500"):
        exported(heat, 0.01, order=500)


def test_poles_on_the_imaginary_axis_and_pairs_that_are_not_coupled():
    satellite = {"A": linear.orbit(), "B": np.eye(6)[:, 3:], "C": np.eye(6)}
    rom = exported(satellite, None, frequencies={"start": 0.01, "end": 1000})
    assert len(rom["A"]) == 6 and np.linalg.eigvals(rom["A"]).real.max() <= 0
    for point in 2j * np.pi * np.geomspace(0.01, 1000, 6):
        found, true = (linear.transfer(m, [point])[0] for m in (rom, satellite))
        assert np.abs(found - true).max() <= 1e-6 * np.abs(true).max()


def test_a_ring_of_lightly_damped_blades_is_stable_and_holds_for_a_smooth_input():
    rom = exported(disk := linear.bladed_disk(), 0.2, steps=1000)
    assert np.linalg.eigvals(rom["A"]).real.max() < 0 and rom["time_scales"].tolist() == [0.2, 200]
    assert worst_error(rom, disk, 0.2, {"near resonance": np.sin(0.31 * np.arange(1000))}) <= 1e-3


@pytest.mark.parametrize("outputs", [2, 800])
def test_a_small_model_with_very_many_inputs_is_exported_whole(outputs):
    random = np.random.default_rng(0)
    wide = {
        **models.heat(),
        "B": random.standard_normal((200, 800)),
        "C": random.standard_normal((outputs, 200)),
    }
    wide.pop("D", None)
    rom, points = exported(wide, 0.01), [0.1, 3j, 300j]
    assert linear.over_peaks(linear.transfer(rom, points), linear.transfer(wide, points)) <= 1e-6
    with pytest.raises(RomsieveError, match="Ask for no order"):
        exported(wide, 0.01, order=5)


def test_a_large_model_with_very_many_inputs_is_refused_at_once():
    with pytest.raises(RomsieveError, match="fewer inputs or outputs"):
        exported({"A": models.second_difference(2000), "B": sp.eye_array(2000, 800, format="csc")}, 0.01)


def test_a_steady_start_names_its_inputs():
    assert exported(models.heat(), 0.01, inputs=[2, "3+t"], initial_state="steady")["u0"].tolist() == [2, 3]
    assert not exported(models.heat(), 0.01, inputs=[2, 3])["u0"].any()


def test_too_many_modes_narrow_the_range_and_far_too_many_are_refused(monkeypatch):
    monkeypatch.setattr(interpolant, "_MOST_STATES", 140)
    rom = exported(membrane := linear.membrane(), 0.02, steps=2000)
    assert rom["time_scales"][0] > 0.02 and "too many faster modes" in rom["notes"][0]
    points = 0.05 + 1j * np.linspace(0, np.pi / rom["time_scales"][0], 40)
    assert linear.over_peaks(linear.transfer(rom, points), linear.transfer(membrane, points)) <= 1e-3
    with pytest.raises(RomsieveError, match="looser tolerance or a longer span"):
        exported(membrane, 0.002)


def test_a_frequency_response_exports_a_rom_of_its_band():
    rom = exported(membrane := linear.membrane(10), None, frequencies={"start": 0.1, "end": 2})
    points = 2j * np.pi * np.geomspace(0.1, 2, 157)
    assert rom["time_scales"].tolist() == [0.25, 10]
    assert linear.over_peaks(linear.transfer(rom, points), linear.transfer(membrane, points)) <= 1e-3


def test_a_model_that_nothing_drives_exports_its_resting_outputs():
    rom = exported({"A": np.zeros((2, 2)), "C": np.ones((1, 2)), "initial_state": np.array([1.0, 2.0])}, 0.1)
    assert rom["y0"].tolist() == [3] and not rom["c"].any()


@pytest.mark.parametrize(("name", "step"), [("CDplayer", 0.002), ("random", 0.001), ("peec", 0.05)])
def test_public_models_whose_galerkin_roms_can_be_unstable(public_folder, name, step):
    stored = scipy.io.loadmat(path := public_folder / f"{name}.mat")
    rom = exported(read({path.name: path.read_bytes()}), step, {})
    assert np.linalg.eigvals(rom["A"]).real.max() < 0
    assert (
        worst_error(rom, {role: stored[role].astype(float) for role in "EABC" if role in stored}, step)
        <= 1e-3
    )


def test_round_off_on_one_sharp_resonance_excuses_nothing_elsewhere(public_folder):
    stored = scipy.io.loadmat(path := public_folder / "MNA_1.mat")
    rom = exported(read({path.name: path.read_bytes()}), 1e-11, {}, steps=1000)
    circuit = {role: stored[role].astype(float) for role in "EAB"} | {"C": stored["B"].T}
    assert worst_error(rom, circuit, 1e-11, {"noise": SIGNALS["noise"]}) <= 1e-3
