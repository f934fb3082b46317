"""From exported matrices to a model: triangles, places, supports, damping, and what is doubted."""

import json
import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from core.errors import InputError
from core.linalg.singular import describe_singularity
from tests.files.test_exports import dense
from tests.support import models
from tests.support.exports import bar, sample
from tests.support.local import model_of, read

K, M = bar()
N = len(K)
TIP = np.eye(N)[:, -1:]
FULL = {"strategy": "full"}
SCHEMES = ["backward_euler", "bdf2", "crank_nicolson", "steady"]
UPWIND = np.eye(N, k=-1) - np.eye(N)
RATES = np.arange(1.0, N + 1)
PLATE = models.plate(4)["A"].toarray()


def time_of(scheme, step=1e-3):
    return {"scheme": scheme} if scheme == "steady" else {"scheme": scheme, "step": step, "steps": 30}


def penalised(matrix, size=1e36):
    return matrix + np.diag(size * np.eye(len(matrix))[0])


@pytest.mark.parametrize(
    ("variables", "whole", "warns"),
    [
        ({"A": np.triu(PLATE)}, PLATE, False),
        ({"A": np.tril(-K)}, -K, True),
        ({"A": np.tril(-K - 1e5 * M), "E": np.tril(M)}, -K - 1e5 * M, True),
        ({"A": np.tril(-K - 1e5 * M), "M": np.tril(M)}, -K - 1e5 * M, False),
        ({"A": UPWIND}, None, False),
        ({"A": UPWIND, "E": abs(UPWIND) / 2}, None, True),
        ({"A": UPWIND * RATES}, None, False),
        ({"A": np.array([[-1.0, 0], [1, -2]])}, None, False),
        ({"A": UPWIND - np.diag(RATES)}, None, True),
    ],
)
def test_a_triangular_A_is_judged_by_its_entries(variables, whole, warns):
    variables = {**variables, "B": np.ones((len(variables["A"]), 1))}
    model, info = model_of(variables)
    np.testing.assert_array_equal(dense(model, "A"), variables["A"] if whole is None else whole)
    assert bool(info.warnings) == warns and all("symmetric" in warning for warning in info.warnings)
    stored = variables["A"]
    for symmetric, expected in (([], stored), (["A"], stored + stored.T - np.diag(np.diag(stored)))):
        model, info = model_of(variables, {"symmetric": symmetric})
        np.testing.assert_array_equal(dense(model, "A"), expected)
        assert not info.warnings


def test_symmetric_takes_roles_and_names_and_checks_them():
    files, spec = read(sample("calculix_beam")), {"loads": {"f": 24}}
    mass = dense(model_of(files, spec | {"symmetric": ["K", "beam.mas"]})[0], "E")
    assert np.tril(mass, -1).any() and (mass == mass.T).all()
    assert "beam.mas" in model_of(files, spec | {"symmetric": ["K"]})[1].warnings[0]
    with pytest.raises(InputError, match="two triangles, which differ"):
        model_of({"A": UPWIND + 2 * UPWIND.T, "B": TIP}, {"symmetric": ["A"]})


def test_a_static_load_on_calculixs_matrices_gives_calculixs_displacement(bench):
    spec = {"loads": {"force": "node 3 dof 3"}, "probes": {f"u{d}": {"node": 3, "dof": d} for d in (1, 2, 3)}}
    name = bench.add(read(sample("calculix_beam")), spec)
    found = bench.run(name, {"scheme": "steady"}, {"inputs": {"force": 1000}}).outputs[0]
    np.testing.assert_allclose(found, [1.707132e-06, -1.461707e-06, 1.086412e-05], rtol=1e-6)


@pytest.mark.parametrize(
    ("place", "rows"),
    [
        (5, [5]),
        ("rows 1-3, 2 to 4, 9", [1, 2, 3, 4, 9]),
        ({"row": [7, "1-2"]}, [1, 2, 7]),
        ({"node": 3}, [4, 5, 6]),
        ("nodes 1-3 dofs UX, 3", [1, 3, 4, 6]),
    ],
)
def test_places(place, rows):
    model, _ = model_of(read(sample("calculix_beam")), {"fixed": [place], "loads": {"f": 24}})
    assert (model.held + 1).tolist() == rows + [24 + row for row in rows]


@pytest.mark.parametrize(
    ("spec", "says"),
    [
        ({"loads": {"f": {"row": 0}}}, "from 1 to 24"),
        ({"loads": {"f": {"node": 1, "dof": 1}}}, "No row belongs to node 1"),
        ({"loads": {"f": {"node": 3}}}, "Add a `dof`"),
        ({"probes": {"f": "node 3 dof 4"}}, "one of 1, 2, 3"),
        ({"fixed": [{"row": 1, "node": 1}]}, "either"),
        ({"fixed": ["the root"]}, "no whole number"),
        ({"fixed": ["rows 1-24"]}, "nothing can move"),
        ({"B": [0, 0, 1]}, "use `loads`"),
        ({"rayleigh": {"ratio": 0.02}}, "two `frequencies`"),
    ],
)
def test_bad_places_are_named(spec, says):
    with pytest.raises(InputError, match=says):
        model_of(read(sample("calculix_beam")), spec)


def test_a_load_acts_on_each_row_and_a_probe_is_their_mean():
    model, info = model_of({"K": K, "E": M}, {"loads": {"heat": "2-3"}, "probes": {"mean": "4-7"}})
    assert (info.inputs, info.outputs) == (["heat"], ["mean"])
    assert dense(model, "B")[1:3, 0].tolist() == [1, 1] and dense(model, "C")[0, 3:7].tolist() == [0.25] * 4
    with pytest.raises(InputError, match="do not name their nodes"):
        model_of({"K": K, "E": M}, {"loads": {"heat": {"node": 2}}})


def test_a_load_as_one_line_beside_other_formats():
    files = {"K.mtx": models.market_bytes(K), "M.mtx": models.market_bytes(M), "B.txt": b"13 1 1.0\n"}
    np.testing.assert_array_equal(dense(model_of(read(files))[0], "B")[N:], TIP)


def test_a_damping_ratio_is_met_at_both_frequencies():
    natural = np.sqrt(scipy.linalg.eigvalsh(K[1:, 1:], M[1:, 1:]))[[0, 3]]
    rayleigh = {"ratio": 0.02, "frequencies": (natural / (2 * np.pi)).tolist()}
    model, _ = model_of({"K": penalised(K), "M": M, "B": TIP}, {"rayleigh": rayleigh})
    poles = scipy.linalg.eigvals(dense(model, "A"), dense(model, "E"))
    nearest = poles[abs(abs(poles) - natural[:, None]).argmin(axis=1)]
    np.testing.assert_allclose(-nearest.real / abs(nearest), 0.02, rtol=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("mass", ["M", "E"])
@pytest.mark.parametrize("how", ["fixed", "penalty", "small penalty", "parameter"])
def test_a_prescribed_value_is_kept(bench, how, mass, scheme):
    """Against the model without that row, whose column is a constant load."""
    size, value = 1e14 if how == "small penalty" else 1e36, 0.25
    variables, spec = {"K": K, mass: M, "B": TIP}, {"fixed": [{"row": 1, "value": value}]}
    if how != "fixed":
        variables, spec = {**variables, "K": penalised(K, size), "g": size * value * TIP[::-1]}, {"c": "g"}
    if how == "parameter":
        spec = {"c": [{"matrix": "g", "coefficient": "a"}], "parameters": {"a": 3}}
        spec["initial_state"] = [value] + [0] * (N - 1)
    smaller = {"K": K[1:, 1:], mass: M[1:, 1:], "B": TIP[1:], "g": -value * K[1:, :1]}
    problem = {"inputs": [100], **({"parameters": {"a": 1}} if how == "parameter" else {})}
    found = bench.run(bench.add(variables, spec), time_of(scheme), problem, adaptation=FULL).states
    true = bench.run(
        bench.add(smaller, {"c": "g"}), time_of(scheme), {"inputs": [100]}, adaptation=FULL
    ).states
    np.testing.assert_allclose(found[0], value, rtol=1e-8)
    np.testing.assert_allclose(found[1:N], true[: N - 1], rtol=1e-7, atol=1e-9)
    model, _ = model_of(variables, spec)
    stiffness = dense(model, "A")[-N:, :N]
    assert np.array_equal(stiffness, stiffness.T) and abs(stiffness).max() <= K.max()


@pytest.mark.parametrize("strategy", ["full", "auto"])
@pytest.mark.parametrize("order", [1, 2])
def test_a_penalised_row_follows_its_input(bench, order, strategy):
    """Against backward Euler on the penalised model, with its first row divided by the penalty."""
    dt, B, damping = 1e-3, np.c_[1e36 * TIP[::-1], TIP], 1e-4 * K
    variables = {"K": penalised(K), "B": B, "C": np.eye(N)[[0, 1, -1]]}
    variables |= {"M": M, "damping": damping} if order == 2 else {"E": 1e3 * M}
    problem = {"inputs": ["sin(90*t)", 1e3]}
    found = bench.run(
        bench.add(variables), time_of("backward_euler"), problem, adaptation={"strategy": strategy}
    )
    inertia, friction = (M, damping) if order == 2 else (0 * M, 1e3 * M)
    matrix, x, v, true = inertia / dt**2 + friction / dt + K, np.zeros(N), np.zeros(N), []
    matrix[0] = np.eye(N)[0]
    for step in range(1, 31):
        right = inertia @ (x + dt * v) / dt**2 + friction @ x / dt + 1e3 * TIP[:, 0]
        new = np.linalg.solve(matrix, np.r_[np.sin(90 * step * dt), right[1:]])
        x, v = new, (new - x) / dt
        true.append(x[[0, 1, -1]])
    allowed = (1e-9 if strategy == "full" else 1e-3) * np.abs(true).max(axis=0)
    assert (abs(found.outputs - true) <= allowed).all()


@pytest.mark.parametrize(
    "variables",
    [
        {"K": np.diag([1e-6, 1e11, 1e12, 1e13]) + 1e-6, "M": np.eye(4)},  # modes, one of them rigid
        {"A": -np.diag([1, 1e12, 2, 3])},
        {"K": penalised(K), "M": M, "C": 1e36 * TIP[::-1].T},  # the reaction force
    ],
)
def test_what_only_looks_like_a_support_is_kept(variables):
    size = len(next(iter(variables.values())))
    assert not len(model_of({**variables, "B": np.ones((size, 1))})[0].held)


@pytest.mark.parametrize(
    ("variables", "spec", "says"),
    [
        ({"K": K, "M": M, "B": TIP}, {}, "Nothing holds rows 1 to 13"),
        ({"K": penalised(K), "M": M, "B": TIP[::-1]}, {}, "act on no row that can move: 'u1'"),
        ({"K": penalised(K), "M": M, "B": TIP, "viscous": K}, {}, "model's size: viscous"),
        ({"K": K, "E": M}, {"initial_state": 293, "fixed": [1]}, "row 1, which is fixed at 0"),
        ({"A": -K, "B": TIP, "Ts": [[293.0]]}, {}, "looks continuous"),
        ({"K": penalised(K), "M": np.diag(1.0 * (RATES < 12)), "B": TIP}, {}, "no mass in rows 12 to 13"),
        ({"K": K, "damping": M, "B": TIP}, {}, "add the mass matrix"),
        ({"A": -K, "Mc": M, "B": TIP}, {}, "model's size: Mc"),
        ({"A": K, "B": TIP}, {}, "check the sign"),
    ],
)
def test_warnings(variables, spec, says):
    _, info = model_of(variables, spec)
    assert len(info.warnings) == 1 and says in info.warnings[0] and info.warnings[0] in info.notes


def test_a_discrete_plant_is_refused_unless_the_spec_denies_it():
    with pytest.raises(InputError, match=r"Ts is 0\.1, so this is a discrete-time model"):
        model_of(read(sample("discrete_time")))
    assert model_of(read(sample("discrete_time")), {"continuous": True})[0].size == 2


def test_a_spec_is_suggested_only_on_evidence():
    with pytest.raises(InputError, match="for M x'' ") as caught:
        model_of({"one": K, "two": M, "B": TIP})
    assert '"one"' not in caught.value.message
    with pytest.raises(InputError) as caught:
        model_of({"one": M, "two": -K, "B": TIP})
    assert json.loads(caught.value.message.split("such as ")[-1]) == {"A": "two", "E": "one"}


@pytest.mark.parametrize("eliminated", [True, False])
def test_comsols_constraints_give_the_whole_solution(bench, eliminated):
    scale = np.full(N, 100.0 if eliminated else 1.0)
    null, ud, load = np.eye(N)[:, 1:], 5 / scale * TIP[::-1, 0], 4e4 * TIP[:, 0]
    basis = scale[:, None] * null
    fields = {"K": K, "D": M, "E": 0 * M, "L": load, "M": [[5.0]], "N": TIP[::-1].T, "Null": null, "ud": ud}
    if eliminated:
        fields |= {"Kc": basis.T @ K @ basis, "Dc": basis.T @ M @ basis, "uscale": scale}
        fields["Lc"] = basis.T @ (load - K @ (scale * ud))
    name = bench.add({f"s.{key}": value for key, value in fields.items()})
    np.testing.assert_allclose(
        bench.run(name, {"scheme": "steady"}, {"inputs": [1]}).states[:, 0], 5 + np.arange(N)
    )


@pytest.mark.parametrize("others", [{"N": [[N]]}, {"L": [[0.3]]}, {"MA": M}, {"Kc": K, "Dc": M}])
def test_a_letter_that_comsol_uses_too_does_not_change_the_equation(others):
    model, _ = model_of({"K": K, "E": M, "B": TIP, **others})
    np.testing.assert_array_equal([dense(model, "E"), dense(model, "A")], [M, -K])


def test_comsols_constraints_are_never_dropped():
    with pytest.raises(InputError, match="before its constraints"):
        model_of({"K": K, "D": M, "L": TIP, "N": TIP.T})


def test_a_spec_that_names_comsols_matrices_keeps_their_rows_and_gets_their_mass():
    model, _ = model_of(read(sample("comsol_mphstate")), {"A": "MA", "B": "MB"})
    np.testing.assert_allclose(dense(model, "E"), 24 * M[1:, 1:])


@pytest.mark.parametrize(
    ("matrix", "says"),
    [
        (np.diag([1, 0, 0, 1]), "no entry in rows 2 to 3"),
        ([[1, 0], [1, 0]], "unknowns of row 2"),
        ([[1, 0, 0], [1, 1, 1], [2, 0, 0]], "equations of rows 1, 3 outnumber"),
        (scipy.linalg.block_diag(penalised(K), 1e-9 * K), "nothing holds rows 14 to 26"),
        (penalised(K), None),
    ],
)
def test_a_singular_matrix_names_its_rows(matrix, says):
    found = describe_singularity(sp.csr_array(np.array(matrix, dtype=float)))
    assert says in found if says else found is None


def test_a_singular_upload_names_its_rows():
    with pytest.raises(InputError, match="singular: no equation contains the unknowns of row 2"):
        model_of({"E": np.diag([1.0, 0, 1]), "A": [[-1, 0, 1], [1, 0, 0], [0, 0, -1]], "B": np.ones((3, 1))})


def test_a_column_c_is_a_load_and_gives_a_warning_with_both_specs():
    variables = {"A": UPWIND, "b": TIP, "c": TIP[::-1]}
    model, info = model_of(variables)
    output, load = map(json.loads, re.findall(r"{.*?}", info.warnings[0]))
    assert model.c and not model_of(variables, load)[1].warnings
    model, info = model_of(variables, output)
    assert not model.c and not info.warnings and dense(model, "C").tolist() == TIP[::-1].T.tolist()


@pytest.mark.parametrize(
    ("A", "is_doubted"),
    [
        (scipy.linalg.expm(0.1 * UPWIND), True),
        (np.diag(np.full(N, -0.1)) + 0.44 * (np.eye(N, k=1) + np.eye(N, k=-1)), True),
        (np.eye(N) + 0.01 * np.eye(N, k=1), True),
        (0.1 * UPWIND, False),
        (0.4 * (np.eye(N, k=1) - np.eye(N, k=-1)), False),
        (np.diag(np.linspace(-2, 2, N)), False),
    ],
)
def test_a_model_that_is_stable_only_in_discrete_time_is_doubted(A, is_doubted):
    for variables in ({"A": A, "B": TIP}, {"E": M, "A": M @ A, "B": TIP}):
        assert ("d2c" in " ".join(model_of(variables)[1].warnings)) == is_doubted
        assert "d2c" not in " ".join(model_of(variables, {"continuous": True})[1].warnings)


def test_octaves_sample_time_is_seen():
    variables = {"sys.a": -0.5 * np.eye(N), "sys.b": TIP}
    assert not model_of(variables | {"sys.lti.tsam": 0.0})[1].warnings
    with pytest.raises(InputError, match=r"tsam is 0\.1, so this is a discrete-time"):
        model_of(variables | {"sys.lti.tsam": 0.1})
