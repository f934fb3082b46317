"""`upload` takes other libraries' models."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import signal

from romsieve import Client, InvalidRequestError
from romsieve._systems import system_of

A, B, C, D = np.array([[-1.0, 30], [0, -3]]), np.array([[0.0], [2]]), np.eye(2), np.array([[0.5], [0]])
PLANT = signal.StateSpace(A, B, C, D)


def test_a_discrete_model_keeps_its_names_and_its_steps(service):
    held = PLANT.to_discrete(0.1)
    labels = {"input_labels": ["valve"], "output_labels": ["level", "flow"]}
    with Client(service.url) as client:
        model = client.upload(SimpleNamespace(A=held.A, B=held.B, C=C, D=D, dt=0.1, **labels))
        result = client.run(
            {
                "problem": {
                    "model": model["id"],
                    "inputs": {"valve": 1},
                    "time": {"step": 0.002, "steps": 500, "scheme": "crank_nicolson"},
                }
            }
        )
        with pytest.raises(InvalidRequestError, match="one model"):
            client.upload(PLANT, PLANT)
    assert model["outputs"] == ["level", "flow"] and "converted" in model["warnings"][0]
    found = np.c_[result.outputs["level"], result.outputs["flow"]]
    np.testing.assert_allclose(found[49::50], signal.dlsim(held, np.ones(11))[1][1:], rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [signal.lti([2, 1], [1, 3, 5]), signal.lti([-0.5], np.roots([1, 3, 5]), 2)],
    ids=["ratio", "poles"],
)
def test_a_transfer_function_is_converted(model):
    found = system_of(model).matrices
    response = found["C"] @ np.linalg.solve(2j * np.eye(2) - found["A"], found["B"]) + found["D"]
    assert response.item() == pytest.approx((4j + 1) / (1 + 6j))


@pytest.mark.slow
def test_a_sparse_second_order_model_is_taken_as_it_is(service):
    """It offers what pyMOR's SecondOrderModel does. A triangular matrix is no half of a symmetric one."""
    M, K, w = np.diag([1.0, 2]), sp.csc_matrix(-A), 2j * np.pi
    matrices = M, 0.1 * M, K, B, C, 3 * C, D
    with Client(service.url) as client:
        model = client.upload(SimpleNamespace(to_matrices=lambda: matrices, parameters={}, Cp=C))
        found = client.run({"problem": {"model": model["id"], "frequencies": [1]}}).response[0]
        assert client.upload(PLANT, probes={"first": "row 1"})["outputs"] == ["first"]
    np.testing.assert_allclose(found, (1 + 3 * w) * np.linalg.solve((w**2 + 0.1 * w) * M - A, B) + D)


def test_a_discrete_descriptor_model_gives_back_the_continuous_one():
    held, E = PLANT.to_discrete(0.1), np.array([[2.0, 1], [0, 4]])
    system = system_of(SimpleNamespace(A=E @ held.A, B=E @ held.B, C=C, D=D, E=E, dt=0.1))
    assert "E" not in system.matrices
    np.testing.assert_allclose(np.c_[system.matrices["A"], system.matrices["B"]], np.c_[A, B], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "says"),
    [
        (A, r"upload\(A=A"),
        (signal.lti([1, 0, 0], [1, 1]), "no state-space matrices"),
        (signal.dlti(A / 10, B, C, D), "Set its dt"),
        (signal.dlti(A / 10, B, C, D, dt=1), "no continuous form"),
        (signal.dlti([[0.5 + 0.1j]], [[1]], [[1]], [[0]], dt=1), "complex entries"),
    ],
)
def test_what_cannot_be_converted_is_refused(model, says):
    with pytest.raises(InvalidRequestError, match=says):
        system_of(model)
