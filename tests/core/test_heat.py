"""Heat conduction from a mesh, against solutions that are known."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve
from scipy.special import erf, erfc

from core.expressions import Expression, Piecewise
from core.models.system import FormSystem
from core.uploads.heat.antiderivative import antiderivative
from tests.support.heat import KINDS, STEEL, HeatBench, built, grid, is_sheet, plane, run_in_full, vtu

SIGMA = 5.670374419e-8


def bar(kind, count, length, **heat):
    """Along x, with a cross-section of 1 cm^2. Returns the files, `heat`, and the nodes' x."""
    points, cells = grid(kind, (count, 1, 1), (length, 0.01, 0.01))
    return vtu(kind, points, cells), heat | ({"thickness": 0.01} if is_sheet(kind) else {}), points[:, 0]


def steady(files, heat, inputs=(), **spec):
    return run_in_full(files, heat, 1, 1, inputs, "steady", **spec)


def at(x, y=0.004, z=0.0):
    return {"point": [x, y, z]}


@pytest.mark.parametrize("kind", ["quad", "tetra10"])
def test_nafems_t2_a_bar_that_radiates(kind):
    files, heat, _ = bar(
        kind,
        10,
        0.1,
        materials={"all": STEEL | {"conductivity": 55.6}},
        temperatures=[{"on": plane(0, 0), "value": 1000}],
        radiation=[{"on": plane(0, 0.1), "emissivity": 0.98, "ambient": 300}],
        probes={"end": at(0.1)},
    )
    exact = brentq(lambda T: 556 * (1000 - T) - 0.98 * SIGMA * (T**4 - 300**4), 300, 1000)
    assert exact == pytest.approx(927, abs=0.01)
    assert steady(files, heat).outputs[-1, 0] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("kind", ["triangle6", "hexahedron20"])
def test_nafems_t3_a_wall_whose_temperature_follows_a_sine(kind):
    files, heat, _ = bar(
        kind,
        20,
        0.1,
        materials={"all": {"conductivity": 35, "density": 7200, "specific_heat": 440.5}},
        temperatures=[{"on": plane(0, 0), "value": 0}, {"on": plane(0, 0.1), "value": {"input": "wall"}}],
        probes={"inside": at(0.08)},
    )
    result = run_in_full(files, heat, 0.2, 160, ["100*sin(pi*t/40)"], initial_state=0)
    assert result.outputs[-1, 0] == pytest.approx(36.60, abs=0.01)


@pytest.mark.parametrize("kind", ["quad8", "tetra10"])
def test_nafems_t4_a_plate_with_convection(kind):
    heat = {
        "materials": {"all": STEEL | {"conductivity": 52}},
        "temperatures": [{"on": plane(1, 0), "value": 100}],
        "convection": [
            {"on": side, "coefficient": 750, "ambient": 0} for side in (plane(0, 0.6), plane(1, 1))
        ],
        "probes": {"E": at(0.6, 0.2)},
    } | ({"thickness": 0.3} if is_sheet(kind) else {})
    files = vtu(kind, *grid(kind, (18, 30, 1), (0.6, 1, 0.03)))
    assert steady(files, heat, initial_state=0).outputs[-1, 0] == pytest.approx(18.25, abs=0.03)


def test_kirchhoffs_solution_holds_across_two_materials():
    """With a heat flow Q, the integral of each conductivity falls by Q L / A over its half."""
    table = {"at": [300, 400, 500, 900], "values": [148, 99, 76, 40]}
    files, heat, _ = bar(
        "hexahedron",
        8,
        0.1,
        materials={
            "table": STEEL | {"conductivity": "k(T)", "on": {"box": [[0, 0, 0], [0.05, 1, 1]]}},
            "law": STEEL | {"conductivity": "k0*(T/300)^n", "on": {"box": [[0.05, 0, 0], [0.1, 1, 1]]}},
        },
        sources={"power": plane(0, 0.1)},
        temperatures=[{"on": plane(0, 0), "value": 300}],
        probes={"joint": at(0.05), "end": {"max": "all"}},
    )
    drop = 30 * 0.05 / 1e-4
    joint = brentq(lambda T: quad(np.interp, 300, T, (*table.values(),), points=[400])[0] - drop, 401, 499)
    end = brentq(lambda T: quad(lambda s: 200 * (s / 300) ** -0.7, joint, T)[0] - drop, joint, 2000)
    result = steady(files, heat, [30], tables={"k": table}, parameters={"k0": 200, "n": -0.7})
    np.testing.assert_allclose(result.outputs[-1], [joint, end], rtol=1e-7)


@pytest.mark.parametrize(("kind", "count"), [("quad", 200), ("triangle6", 200)])
def test_neumanns_front_melts_into_a_colder_solid(kind, count):
    k, density, c, latent, end = 0.2, 800, 2000, 2e5, 3600
    melting = {"value": latent, "from": 329.9, "to": 330.1}
    files, heat, x = bar(
        kind,
        count,
        0.08,
        materials={
            "all": {"conductivity": k, "density": density, "specific_heat": c, "latent_heat": melting}
        },
        temperatures=[{"on": plane(0, 0), "value": 370}],
    )
    found = run_in_full(files, heat, end / 100, 100, initial_state=310).states[:, -1]
    root = brentq(
        lambda s: np.exp(-s * s) * (40 / erf(s) - 20 / erfc(s)) - s * np.pi**0.5 * latent / c, 0.01, 2
    )
    s = x / (2 * np.sqrt(k / density / c * end))
    exact = np.where(s < root, 370 - 40 * erf(s) / erf(root), 310 + 20 * erfc(s) / erfc(root))
    assert abs(found - exact).max() < 0.02 * 60 and abs(found - exact).mean() < 0.002 * 60


def distorted(points):
    """Smoothly, so that quadratic elements are curved, and with the unit cube's faces in their planes."""
    return points + 0.05 * np.sin(2 * np.pi * points) * np.cos(2 * np.roll(points, 1, axis=1) + 0.5)


@pytest.mark.parametrize("conductivity", ["1", "1 + 0.01*(T - 300)"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_element_converges_at_its_rate(kind, conductivity):
    """In a slab with an even source, the integral of k is a parabola."""
    order, errors = 3 if kind[-1].isdigit() else 2, []
    heat = {
        "materials": {"all": STEEL | {"conductivity": conductivity}},
        "sources": {"power": "all"},
        "temperatures": [{"on": plane(0, side), "value": 300} for side in (0, 1)],
    } | ({"thickness": 1} if is_sheet(kind) else {})
    counts = (8, 16) if is_sheet(kind) else (3, 5) if order == 3 else (5, 10)
    for count in counts:
        points, cells = grid(kind, (count,) * 3)
        points = distorted(points)
        potential = 400 * points[:, 0] * (1 - points[:, 0])
        exact = potential if conductivity == "1" else 100 * (np.sqrt(1 + 0.02 * potential) - 1)
        found = steady(vtu(kind, points, cells), heat, [800]).states[:, -1] - 300
        errors.append(np.sqrt(np.mean((found - exact) ** 2)))
    assert np.log(errors[0] / errors[1]) / np.log(counts[1] / counts[0]) > order - 0.25
    assert errors[1] < (0.3 if order == 3 else 1)


@pytest.mark.parametrize("kind", KINDS)
def test_each_element_has_the_capacity_and_the_faces_of_a_cooled_cube(kind):
    """With convection all round, the slowest mode decays at the sum of mu^2, where mu tan(mu / 2) = h."""
    points, cells = grid(kind, (3, 3, 3) if kind[-1].isdigit() else (8, 8, 8))
    heat = {
        "materials": {"all": {"conductivity": [1, 2, 4], "density": 2, "specific_heat": 3}},
        "convection": [{"on": "outside", "coefficient": 2, "ambient": 300}],
    } | ({"thickness": 0.1} if is_sheet(kind) else {})
    system = FormSystem(built(vtu(kind, distorted(points), cells), heat)[0], {})
    mode = np.ones(len(points))
    for _ in range(6):
        mode = spsolve(-system.A, system.mass @ mode)
    axes = [1, 2] if is_sheet(kind) else [1, 2, 4]
    exact = sum(k * brentq(lambda mu, k=k: k * mu * np.tan(mu / 2) - 2, 0.1, 3) ** 2 for k in axes) / 6
    rate = -(mode @ system.A @ mode) / (mode @ system.mass @ mode)
    assert rate == pytest.approx(exact, rel=3e-4 if kind[-1].isdigit() else 6e-3)


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2", "crank_nicolson"])
@pytest.mark.parametrize("kind", ["tetra", "hexahedron20"])
def test_energy_is_conserved_across_a_melting_range_that_one_step_jumps(kind, scheme):
    melting = {"value": 2e5, "from": 330, "to": 330.01}
    wax = {"conductivity": 400, "density": 800, "specific_heat": 2000, "latent_heat": melting}
    files, heat, _ = bar(kind, 5, 0.01, materials={"all": wax}, sources={"power": plane(0, 0)})
    result = run_in_full(files, heat, 40, 3, [6], scheme)
    assert result.states[:, 0].min() > 331  # all has melted in the first step
    np.testing.assert_allclose(8e-4 * (2000 * (result.outputs[:, 0] - 300) + 2e5), [240, 480, 720], rtol=1e-7)


def test_a_small_body_follows_its_lumped_equation_with_every_law_at_once():
    material = {"conductivity": 1e6, "density": "rho(T)", "specific_heat": "c0 + 900*exp(-((T - 400)/15)^2)"}
    files, heat, _ = bar(
        "wedge",
        1,
        0.01,
        materials={"all": material},
        sources={"power": "all"},
        convection=[
            {"on": "outside", "coefficient": "3*abs(T - 280)^0.25", "ambient": {"input": "air"}},
            {"on": plane(0, 0), "coefficient": "h", "ambient": {"input": "water"}},
        ],
        radiation=[{"on": "all", "emissivity": "T/1000", "ambient": {"input": "air"}}],
    )
    spec = {"parameters": {"c0": 500, "h": 40}, "tables": {"rho": {"at": [200, 900], "values": [3000, 2300]}}}

    def rate(t, T):
        air = 300 + t
        lost = 6e-4 * (3 * abs(T - 280) ** 0.25 * (T - air) + T / 1000 * SIGMA * (T**4 - air**4))
        capacity = 1e-6 * (3200 - T) * (500 + 900 * np.exp(-(((T - 400) / 15) ** 2)))
        return (5 - lost - 40e-4 * (T - 290)) / capacity

    exact = solve_ivp(rate, (0, 100), [300], t_eval=np.arange(1, 201) / 2, rtol=1e-9, max_step=0.5).y[0]
    found = run_in_full(files, heat, 0.5, 200, [5, "300 + t", 290], **spec).outputs[:, 0]
    assert exact.max() > 480 and abs(found - exact).max() < 0.1


@pytest.mark.parametrize(
    "law",
    [
        "k(T)*(1 + a*T)",
        "148*exp(-T/500)",
        "a/(1 + b*(T - 300))",
        "a - (b - 2)*min(max((T - 328)/4, 0), 1)/a",
        "-step(T - 350)*a + k(T)^1.5/T",
        "(T/300)^b*exp(-b*T) + 1/(T - 100)",
    ],
)
def test_any_property_is_integrated(law):
    parameters, tables = {"a": 3.0, "b": 0.002}, {"k": Piecewise.through([300, 400], [9, 5])}
    integral = Expression(antiderivative(law, 300.0, parameters, tables), tables)
    changed, integrand = {"a": 5.0, "b": 0.003}, Expression(law, tables)
    for end in (200, 331, 1200):
        at = np.linspace(300, end, 400_001)
        exact = np.trapezoid(integrand(changed | {"T": at}), at)
        assert integral(changed | {"T": np.array(end, float)}) == pytest.approx(exact, rel=3e-5)


def test_without_t_and_radiation_a_model_is_linear_in_its_parameters():
    def heat_with(k, h):
        convection = [{"on": plane(0, 0.1), "coefficient": h, "ambient": 290}]
        return bar("tetra", 6, 0.1, materials={"all": STEEL | {"conductivity": k}}, convection=convection)[:2]

    files, heat = heat_with("2*k", "h")
    heat["temperatures"] = [{"on": plane(0, 0), "value": 350}]
    bench = HeatBench()
    model = bench.upload(files, heat, parameters={"k": 1, "h": 1})
    assert built(files, heat, parameters={"k": 1, "h": 1})[1].linear
    problem = {"parameters": {"k": 20, "h": 400}}
    result = bench.run(
        model, {"step": 1, "steps": 1, "scheme": "steady"}, problem, adaptation={"strategy": "full"}
    )
    assert result.outputs[0, 0] == pytest.approx(335)  # the bar and the film have the same resistance
