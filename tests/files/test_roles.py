import json
import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp

from core.errors import InputError
from core.models.form import combine
from tests.support import reference
from tests.support.local import model_of, read
from tests.support.models import market_bytes, mat_bytes

RANDOM = np.random.default_rng(0)
A, E = RANDOM.random((4, 4)) - 4 * np.eye(4), np.diag([1.0, 2, 3, 4])
B, C, COLUMN = RANDOM.random((4, 2)), RANDOM.random((3, 4)), RANDOM.random((4, 1))
FULL = {"strategy": "full"}


def matrix(model, role):
    parts = getattr(model, role)
    return combine(parts, model.parameters, parts[0].matrix.shape).toarray() if parts else None


def assert_model(model, **expected):
    for role, wanted in expected.items():
        assert (
            matrix(model, role) is None if wanted is None else np.array_equal(matrix(model, role), wanted)
        ), role


@pytest.mark.parametrize(
    "pattern", ["{}.mtx", "rod.{}", "model_{}.mtx", "{}_rod.txt", "Rod-v2.{}.mtx.gz", "lower", "mat"]
)
def test_roles_from_file_names(pattern):
    def name(role):
        return {"lower": f"{role.lower()}.mtx", "mat": f"{role}.mat"}.get(pattern, pattern.format(role))

    write = (lambda value: mat_bytes({"data": value})) if pattern == "mat" else market_bytes
    model, _ = model_of(
        read({name(role): write(value) for role, value in zip("EABC", (E, A, B, C), strict=True)})
    )
    assert_model(model, E=E, A=A, B=B, C=C)


@pytest.mark.parametrize("pattern", ["{}", "sys.{}", "rod_{}"])
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_roles_from_variable_names(pattern, case):
    variables = {pattern.format(case(role)): value for role, value in zip("EABC", (E, A, B, C), strict=True)}
    assert_model(model_of(variables)[0], E=E, A=A, B=B, C=C, c=None)


@pytest.mark.parametrize(
    ("variables", "expected", "note"),
    [
        ({}, {"E": np.eye(4), "C": B.T}, "B transposed"),
        ({"E": np.zeros((0, 0))}, {"E": np.eye(4)}, "the identity"),
        ({"B": B.T, "C": C.T}, {"B": B, "C": C}, "was transposed"),
        ({"B": COLUMN[:, 0], "C": COLUMN[:, 0]}, {"B": COLUMN, "C": COLUMN.T}, "no E"),
        ({"C": sp.csc_array(np.eye(4, dtype=np.uint8)[:1] * 200)}, {"C": np.eye(4)[:1] * 200}, "made float"),
        ({"c": COLUMN.T}, {"C": COLUMN.T, "c": None}, "taken as C"),
        ({"c": COLUMN}, {"C": B.T, "c": COLUMN}, "constant term"),
        ({"C": C, "c": COLUMN.T}, {"C": C, "c": COLUMN}, "constant term"),
        ({"C": C, "D": [[0]]}, {"D": None}, "no E"),
        ({"C": C, "D": np.ones((3, 2))}, {"D": np.ones((3, 2))}, "no E"),
        ({"E": np.diag(E)}, {"E": E}, "the diagonal of E"),
        ({"M": np.diag(E)}, {"E": E}, "the diagonal of E"),
        ({"old.E": E, "mesh.x0": 0.3}, {"E": np.eye(4)}, "Ignored: old.E"),
        ({"M": E}, {"E": E}, "taken as E"),
        (
            {"A_old": E, "a": 3.0, "m": 2, "e": 2.7, "d": 5, "h": 0.1, "w": [np.nan, 1j]},
            {"A": A, "D": None},
            "Ignored",
        ),
        ({"C": C, "d": np.ones((7, 1))}, {"D": None}, "Ignored"),
        ({"E": np.diag([1.0, 0, 1, 1])}, {}, "E is singular"),
        ({"A": -A}, {}, "check the sign"),
    ],
)
def test_assumptions_are_noted(variables, expected, note):
    model, info = model_of({"A": A, "B": B, **variables})
    assert_model(model, **expected)
    assert note in " ".join(info.notes)


@pytest.mark.parametrize(
    ("names", "spec", "title"),
    [
        ("rod_v2.A rod_v2.B rod_v2.C", {}, "rod_v2"),
        ("rod_A.mtx B.mtx rod_C.mtx", {}, "rod"),
        ("A.mtx B.mtx C.mtx", {"inputs": ["heat", "fan"], "outputs": ["tip"]}, "heat to tip"),
        ("A.mtx B.mtx C.mtx", {}, r"Model \w+ of 4 unknowns"),
    ],
)
def test_an_upload_is_named_after_its_files_or_else_what_it_is(names, spec, title):
    files = dict(zip(names.split(), map(market_bytes, (A, np.ones((4, 2)), np.ones((1, 4)))), strict=True))
    assert re.fullmatch(title, model_of(read(files), spec)[1].description)


def test_numbered_matrices_get_parameters():
    model, info = model_of({"A0": A, "A1": E, "A2": E**2, "B": B})
    assert info.parameters == {"mu1": 1, "mu2": 1}
    np.testing.assert_allclose(
        combine(model.A, {"mu1": 2, "mu2": -3}, (4, 4)).toarray(), A + 2 * E - 3 * E**2
    )


@pytest.mark.parametrize("size_line", [True, False])
@pytest.mark.parametrize("base", [0, 1])
def test_triplets_in_text_files(size_line, base):
    def lines(values):
        found = sp.coo_array(values)
        entries = zip(found.row + base, found.col + base, found.data.tolist(), strict=True)
        sizes = f"{values.shape[0]} {values.shape[1]} {found.nnz}\n" * size_line
        return (sizes + "".join(f"{i} {j} {value!r}\n" for i, j, value in entries)).encode()

    probe = np.array([[0, 2.5, 0, 0]])
    model, _ = model_of(read({"A.dat": lines(A), "B.dat": lines(COLUMN), "C.dat": lines(probe)}))
    assert_model(model, A=A, B=COLUMN, C=probe)


def test_three_columns_of_small_whole_numbers_are_not_triplets():
    dense = np.array([[1, 1, 5], [2, 2, 0], [3, 1, 1], [3, 3, 2]])
    files = {
        name: "\n".join(" ".join(map(str, row)) for row in m).encode() for name, m in (("A", A), ("B", dense))
    }
    assert_model(model_of(read(files))[0], B=dense)


def test_a_column_of_decimal_commas_follows_the_other_files():
    for square, expected in ((b"-2,5;1\n1;-2,5", [[0.5], [1.5]]), (b"-2.5,1\n1,-2.5", [[0, 5], [1, 5]])):
        assert_model(model_of(read({"A.csv": square, "B.csv": b"0,5\n1,5"}))[0], B=np.array(expected))


def test_a_spec_picks_a_folder_and_harmless_files_are_passed_over():
    files = {
        f"{folder}/{role}.mtx": market_bytes(scale * value)
        for folder, scale in (("coarse", 1), ("fine", 2))
        for role, value in (("A", A), ("B", B))
    }
    files |= {"README": b"MATLAB export", "solver.c": b"int main;", "meta.pkl": pickle.dumps({})}
    with pytest.raises(InputError, match=r'"A": "coarse/A\.mtx"'):
        model_of(read(files))
    assert_model(model_of(read(files), {"A": "fine/A.mtx"})[0], A=2 * A, B=2 * B)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ({"A": ["A", {"matrix": "E", "coefficient": -1}]}, {"A": A - E, "E": E}),
        ({"terms": [{"matrix": "A", "expression": "z^2", "arguments": {"z": "E"}}]}, {"A": A, "E": E}),
        ({"terms": [{"matrix": "F", "expression": "z^2", "arguments": {"z": "C"}}]}, {"C": C}),
        ({"A": "E", "E": None}, {"A": E, "E": np.eye(4)}),
    ],
)
def test_a_matrix_that_a_spec_reuses_keeps_its_own_role(spec, expected):
    assert_model(model_of({"A": A, "E": E, "B": B, "C": C, "F": C.T}, spec)[0], **expected)


def test_one_unknown():
    model, _ = model_of({"A": [[-2.0]], "B": [[1.0, 2]], "C": [[3.0]], "t": np.arange(9.0)})
    assert_model(model, A=[[-2]], B=[[1, 2]], C=[[3]])
    with pytest.raises(InputError, match="may be the damping"):
        model_of({"m": [[2.0]], "k": [[3.0]], "c": [[0.5]], "B": [[1.0]]})


@pytest.mark.parametrize(
    "variables",
    [
        {"system": A, "B": B},
        {"coarse.A": A, "fine.A": 2 * A, "B": B},
        {"A": A, "B": B, "Cv": C},
        {"A": A, "B": B, "E_mat": E},
        {"A": A, "Bu": B, "C": C},
        {"A": A, "B": B, "c": COLUMN[:, 0]},
    ],
)
def test_an_ambiguous_upload_lists_what_was_found_and_a_spec_that_settles_it(variables):
    with pytest.raises(InputError) as caught:
        model_of(variables)
    assert all(name in caught.value.message for name in variables) and "(4 x 4)" in caught.value.message
    assert_model(model_of(variables, json.loads(caught.value.message.split("such as ")[-1]))[0], A=A, B=B)


@pytest.mark.parametrize(
    ("variables", "spec", "says"),
    [
        ({"B": np.ones((5, 2))}, {}, r"B \(5 x 2\) does not fit"),
        ({"E": np.eye(5)}, {}, r"E \(5 x 5\) does not fit"),
        ({"C": np.ones((2, 7))}, {}, r"C \(2 x 7\) does not fit"),
        ({"A": B}, {}, "must be square"),
        ({"x0": np.ones(3)}, {}, "x0.*does not fit"),
        ({"A": A * np.nan}, {}, r"A \(4 x 4\) has NaN"),
        ({}, {"A": "Aa"}, "Did you mean 'A'"),
        ({}, {"A": [{"matrix": "A", "coefficient": "k"}]}, "Unknown name 'k'"),
        ({}, {"parameters": {"t": 1}}, "cannot be a name"),
        ({}, {"outputs": ["one"]}, "1 names for 2 outputs"),
        ({}, {"fields": {"u": 3}}, "exactly once"),
        ({}, {"grid": [3, 2]}, "6 points"),
        ({}, {"terms": [{"expression": "y", "arguments": {"z": "identity"}}]}, "terms.0.expression"),
        ({"Q": E}, {"leaves": "Q"}, "not orthogonal"),
        ({}, {"ouputs": []}, "Did you mean 'outputs'"),
    ],
)
def test_refusals_name_the_variable(variables, spec, says):
    with pytest.raises(InputError, match=says):
        model_of({"A": A, "B": B, **variables}, spec)


def test_a_damaged_file_with_a_role_is_not_passed_over():
    with pytest.raises(InputError, match=r"E\.csv, line 2"):
        model_of(read({"A.mtx": market_bytes(A), "B.mtx": market_bytes(B), "E.csv": b"1,0,0,0\n0,1"}))


@pytest.mark.parametrize("damping", ["D", "C", "E", "rayleigh"])
def test_a_second_order_system_follows_its_exact_solution(bench, damping):
    """Two uncoupled oscillators, x'' + 0.4 x' + 4 x = 0 after division by their masses."""
    mass, spec = np.diag([1.0, 3.0]), {"initial_state": [1, 2], "initial_velocity": -0.5, "outputs": ["x"]}
    variables = {"M": mass, "K": 4 * mass, "B": np.array([[0.0], [1]]), damping: 0.4 * mass}
    if damping == "rayleigh":
        spec["damping"] = [{"matrix": "M", "coefficient": 0.2}, {"matrix": "K", "coefficient": 0.05}]
    time = {"step": 0.002, "steps": 1500, "scheme": "crank_nicolson"}
    result = bench.run(bench.add(variables, spec), time, {"inputs": [0]})
    t, omega = result.records[:, 1], np.sqrt(4 - 0.04)
    exact = np.exp(-0.2 * t) * (2 * np.cos(omega * t) + (0.4 - 0.5) / omega * np.sin(omega * t))
    np.testing.assert_allclose(result.outputs[:, 0], exact, atol=1e-4)


def test_terms_quadratics_and_fixed_vectors_through_a_spec(bench):
    F, G, X = RANDOM.random((4, 3)), RANDOM.random((3, 4)), RANDOM.random(3)
    H = sp.random_array((4, 16), density=0.4, rng=RANDOM)
    spec = {
        "parameters": {"a": 0.5},
        "inputs": ["gain", "other input"],
        "c": [{"matrix": "f", "coefficient": "a^2"}],
        "H": [{"matrix": "H", "coefficient": "-a"}],
        "terms": [{"matrix": "F", "expression": "-gain*z^3 + sin(X*t)", "arguments": {"z": "G", "X": "X"}}],
        "initial_state": [1, 0, -1, 0],
    }
    name = bench.add({"E": E, "A": A, "B": B, "F": F, "G": G, "X": X, "H": H, "f": COLUMN}, spec)
    problem = {
        "inputs": {"gain": "1 + t", "other input": {"times": [0, 1], "values": [0, 2]}},
        "parameters": {"a": 2},
    }
    result = bench.run(name, {"step": 0.05, "steps": 20}, problem, adaptation=FULL)

    def rate(x, t):
        linear = A @ x + B @ [1 + t, 2 * t] + 4 * COLUMN[:, 0]
        return linear - 2 * H @ np.kron(x, x) + F @ (-(1 + t) * (G @ x) ** 3 + np.sin(X * t))

    assert reference.residual_norms(rate, result.states, 0.05, np.array([1.0, 0, -1, 0]), E=E).max() < 1e-10
