"""Fits to measurements from an independent solve."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import least_squares

from core.analyses.derivatives.differentiator import Differentiator
from core.errors import InputError, StepError
from tests.support.derivatives import INPUT, TIME, Plate, fitted

TIMES = TIME["step"] * np.arange(TIME["steps"] + 1)
NOISE = {"spot": 0.02, "mean": 0.002}


@pytest.fixture(autouse=True)
def any_cost_is_allowed(monkeypatch):
    """Models that a test can afford are too small to repay a ROM."""
    monkeypatch.setattr("core.budget.Budget.allows", lambda *_: True)


@cache
def truth(side, is_linear, from_steady=False, **changes):
    plate = Plate(side, is_linear)
    return plate.solve(plate.parameters | changes, TIMES, from_steady=from_steady).real


def logged(outputs, seed=None, counts=(50, 35)):
    """Each output at random times of its own, with noise if there is a seed."""
    random, tables = np.random.default_rng(seed or 0), {}
    for name, values, count in zip(NOISE, outputs.T, counts, strict=True):
        times = np.sort(random.uniform(TIMES[1], TIMES[-1], count))
        noise = 0 if seed is None else NOISE[name] * random.standard_normal(count)
        tables[name] = {
            "times": times.tolist(),
            "values": (np.interp(times, TIMES[1:], values) + noise).tolist(),
        }
    return tables


def fit(bench, plate, start, measured, ranges=None, weights=None, model=None, problem=None, **more):
    spec = {"parameters": {name: (ranges or {}).get(name, {}) for name in start}, "measured": measured}
    problem = {"inputs": [INPUT], "parameters": start, **(problem or {})}
    model = model or bench.add(*plate.upload())
    return fitted(bench, model, TIME, problem, fit={**spec, "weights": weights or {}}, **more)


@pytest.mark.parametrize(
    ("is_linear", "state"), [(True, None), (True, "steady"), (False, None), (False, "steady")]
)
def test_exact_measurements_give_the_truth_from_three_times_off(bench, is_linear, state):
    plate, start = Plate(10, is_linear), {"k": 0.15, "h": 0.7, "rho" if is_linear else "cubic": 5.0}
    ranges, measured = (
        {"k": {"log": True}, "h": {"low": 0, "high": 50}},
        logged(truth(10, is_linear, bool(state))),
    )
    found = fit(bench, plate, start, measured, ranges, problem={"initial_state": state})
    assert found.result.parameters == pytest.approx(
        {name: plate.parameters[name] for name in start}, rel=5e-3
    )
    assert found.result.start == start and found.result.runs < 40 and not found.warnings


@pytest.mark.parametrize("strategy", ["auto", "full"])
def test_a_weighted_fit_with_gaps_is_scipys_on_the_full_model(bench, strategy):
    plate, measured, weights = Plate(6, True), logged(truth(6, True), 1), {"spot": 50, "mean": 500}
    measured["spot"]["values"][10:20] = [None] * 9 + [float("nan")]

    def residuals(point):
        outputs = plate.solve(plate.parameters | {"k": point[0], "h": point[1]}, TIMES).real
        own = [
            weights[name] * (np.interp(table["times"], TIMES[1:], values) - np.array(table["values"], float))
            for (name, table), values in zip(measured.items(), outputs.T, strict=True)
        ]
        return np.concatenate([values[np.isfinite(values)] for values in own])

    best = least_squares(residuals, [0.05, 2.0], x_scale="jac")
    covariance = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (len(best.fun) - 2)
    errors, more = np.sqrt(covariance.diagonal()), {"weights": weights, "adaptation": {"strategy": strategy}}
    found = fit(bench, plate, {"k": 0.1, "h": 1.0}, measured, **more)
    assert (np.abs([*found.result.parameters.values()] - best.x) < 0.05 * errors).all() and not found.warnings
    assert [*found.result.standard_errors.values()] == pytest.approx(errors, rel=0.15)
    assert found.result.correlations[0][1] == pytest.approx(covariance[0, 1] / errors.prod(), abs=0.05)
    assert found.result.rms == pytest.approx(np.sqrt(np.mean(best.fun**2)), rel=1e-3)


@pytest.mark.slow
def test_over_200_noisy_fits_the_standard_errors_cover_the_truth_as_often_as_they_claim(bench):
    """The two outputs' noise differs tenfold, and they are not weighted."""
    plate, start, scores, warned = Plate(10, True), {"k": 0.07, "h": 1.5, "rho": 2.0}, [], 0
    model = bench.add(*plate.upload())
    for seed in range(1, 201):
        found = fit(bench, plate, start, logged(truth(10, True), seed), model=model)
        result, warned = found.result, warned + any("noise" in text for text in found.warnings)
        scores.append(
            [(result.parameters[n] - plate.parameters[n]) / result.standard_errors[n] for n in start]
        )
    within_one, within_two = ((np.abs(scores) < width).mean(axis=0) for width in (1, 2))
    # Three standard deviations of a share of 200.
    assert np.abs(within_one - 0.683).max() < 0.1 and np.abs(within_two - 0.954).max() < 0.045 and warned <= 1


@pytest.mark.parametrize(
    ("start", "ranges", "changes", "says"),
    [
        ({"h": 1.0}, {"h": {"low": 0.1, "high": 1.3, "log": True}}, {}, "'h' ended at its upper bound, 1.3"),
        ({"feed": 0.5, "h": 1.0}, {"h": {"low": 0}}, {"h": -0.2}, "'h' ended at its lower bound, 0"),
        ({"h": 1.0}, {}, {"w": 5.0}, "'spot' is far from noise"),
    ],
)
def test_a_doubtful_fit_warns(bench, start, ranges, changes, says):
    found = fit(bench, Plate(6, True), start, logged(truth(6, True, **changes), 1), ranges)
    assert says in " ".join(found.warnings)


def test_a_search_leaves_the_bound_that_it_starts_on(bench):
    found = fit(bench, Plate(6, True), {"h": 0.0}, logged(truth(6, True)), {"h": {"low": 0, "high": 100}})
    assert found.result.parameters["h"] == pytest.approx(2, rel=1e-3) and not found.warnings


def test_parameters_that_the_measurements_cannot_tell_are_named(bench):
    variables, spec = (plate := Plate(6, True)).upload()
    spec["parameters"] = {**spec["parameters"], "twin": 1, "idle": 1}
    spec["A"][0]["coefficient"] = "k*twin"
    start = {"k": 0.1, "twin": 1, "idle": 1, "h": 1}
    found = fit(bench, plate, start, logged(truth(6, True), 1), model=bench.add(variables, spec))
    [idle, alike], values, errors = found.warnings, found.result.parameters, found.result.standard_errors
    assert "'idle' has no effect" in idle and "'k' and 'twin' can hardly be told apart" in alike
    assert values["k"] * values["twin"] == pytest.approx(0.05, rel=0.05)
    assert errors["idle"] is errors["twin"] is None and abs(values["h"] - 2) < 3 * errors["h"] < 1


def lag(bench, start, rate="k", gain="b", noise=0.005, ranges=None):
    """x' = -rate x + gain, fitted to the steps of rate 2 and gain 3."""
    spec = {"parameters": {"k": 2, "b": 3, **start}, "B": {"matrix": "one", "coefficient": gain}}
    spec["A"] = {"matrix": "one", "coefficient": f"-({rate})"}
    values = 1.5 * (1 - (1 + 2 * TIME["step"]) ** -np.arange(1.0, len(TIMES)))
    values += np.random.default_rng(0).normal(0, noise, len(values))
    measured = {"y1": {"times": TIMES[1:].tolist(), "values": values.tolist()}}
    model = bench.add({"one": np.eye(1), "C": np.eye(1)}, spec)
    return fit(bench, None, start, measured, ranges, model=model, problem={"inputs": [1]})


@pytest.mark.parametrize(
    ("start", "rate", "right", "log"),
    [
        ({"k": 1e-9}, "k", 2, True),
        ({"k": 1e-9}, "k", 2, False),
        ({"k": 1e-9, "b": 1}, "k", 2, False),
        ({"k": 0}, "1 + 1e14*k", 1e-14, False),
        ({"k": 0, "b": 1}, "1 + 1e-14*k", 1e14, False),
    ],
)
def test_a_fit_leaves_a_flat_start_whatever_the_units(bench, start, rate, right, log):
    found = lag(bench, start, rate, ranges={"k": {"log": log}})
    miss = abs(found.result.parameters["k"] - right)
    assert miss < 3 * found.result.standard_errors["k"] < 0.1 * right and not found.warnings


@pytest.mark.parametrize(("gain", "noise"), [("a + b + c", 0.005), ("a*b*c", 0)])
def test_three_parameters_with_one_effect_have_no_standard_errors(bench, gain, noise):
    found = lag(bench, {"k": 1, "a": 1, "b": 0.5, "c": 0.2}, gain=gain, noise=noise)
    assert [name for name, error in found.result.standard_errors.items() if error is None] == ["a", "b", "c"]
    assert "'a', 'b', 'c' can hardly be told apart" in found.warnings[0]


@pytest.mark.parametrize(("term", "given"), [("-sqrt(p)*z^2", 1), ("-z^2", "1 + sqrt(p)")])
def test_an_infinite_derivative_does_not_pass_for_0(bench, term, given):
    terms = [{"matrix": "identity", "expression": term, "arguments": {"z": "identity"}}]
    model = bench.add({"A": -np.eye(2), "B": np.ones((2, 1))}, {"parameters": {"p": 0}, "terms": terms})
    with pytest.raises(InputError, match="by 'p' is infinite at 0"):
        fit(bench, None, {"p": 0}, {"y1": TABLE}, model=model, problem={"inputs": [given]})


def test_a_steady_fit_with_as_many_measurements_as_parameters_has_no_standard_errors(bench):
    plate = Plate(8)
    values = plate.solve(plate.parameters, [0, 0], "steady")[0].real
    measured = {name: {"times": [60], "values": [value]} for name, value in zip(NOISE, values, strict=True)}
    found = fit(bench, plate, {"h": 4.0, "cubic": 1.0}, measured, problem={"time": {"scheme": "steady"}})
    assert found.result.parameters == pytest.approx({"h": 2, "cubic": 2}, rel=5e-3)
    assert found.result.standard_errors == {"h": None, "cubic": None}


def test_a_point_where_the_model_fails_is_stepped_back_from(bench, monkeypatch):
    checked, calls = Differentiator.checked, []

    def fails_once(*arguments):
        if len([*calls, calls.append(1)]) == 2:
            raise StepError("diverged", 1, "")
        return checked(*arguments)

    monkeypatch.setattr(Differentiator, "checked", fails_once)
    found = fit(bench, Plate(6, True), {"h": 6.0}, logged(truth(6, True)))
    assert (
        found.result.parameters["h"] == pytest.approx(2, rel=1e-3) and not found.warnings and len(calls) > 2
    )


def test_a_search_whose_every_run_fails_does_not_pass_for_an_optimum(bench, monkeypatch):
    def fails(*_):
        raise StepError("diverged", 1, "")

    monkeypatch.setattr(Differentiator, "near", fails)
    found = fit(bench, Plate(6, True), {"h": 6.0}, logged(truth(6, True)))
    assert "may not be the best" in found.warnings[0]


TABLE = {"times": [0.1, 0.2], "values": [1, 2]}


@pytest.mark.parametrize(
    ("start", "measured", "more", "says"),
    [
        ({"h": 1}, {"spt": TABLE}, {}, "fit.measured: Unknown output 'spt'. Did you mean 'spot'"),
        ({"h": 1}, {"spot": TABLE}, {"ranges": {"h": {"low": 2}}}, "The start, 1, is outside the bounds"),
        ({"h": 0}, {"spot": TABLE}, {"ranges": {"h": {"log": True}}}, "positive start"),
        ({"h": 1}, {"spot": TABLE}, {"ranges": {"h": {"low": 1, "high": 1}}}, "less than `high`"),
        ({"h": 1}, {"spot": {**TABLE, "times": [0.1, 0.9]}}, {}, "outside the run's time span, 0 to 0.8"),
        ({"h": 1}, {"spot": {**TABLE, "times": [-1, 0.5]}}, {}, "outside the run's time span"),
        ({"h": 1}, {"spot": {**TABLE, "values": [None, None]}}, {}, "All its values are gaps"),
        ({"h": 1}, {"spot": {**TABLE, "values": [None]}}, {}, "values"),
        ({"h": 1}, {"spot": TABLE}, {"weights": {"mean": 2}}, "'mean', which is not measured"),
        ({"h": 1, "k": 1, "w": 1}, {"spot": TABLE}, {}, "cannot tell 3 parameters"),
    ],
)
def test_a_fit_that_cannot_be_made_is_refused(bench, start, measured, more, says):
    with pytest.raises(InputError, match=says):
        fit(bench, Plate(4), start, measured, **more)
