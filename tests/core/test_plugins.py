import numpy as np
import pytest

from core.errors import RomsieveError
from core.models import catalog
from core.models.plugin import PluginModel
from examples.allen_cahn.allen_cahn import AllenCahn
from tests.support import reference


def allen_cahn_residuals(states):
    def rate(x, t):
        return 0.03**2 * 400**2 * np.diff(np.pad(x, 1, "edge"), 2) + x - x**3 + 0.2 * np.sin(t)

    return reference.residual_norms(rate, states, 0.05, np.cos(3 * np.pi * (np.arange(400) + 0.5) / 400))


@pytest.fixture
def install(monkeypatch):
    return lambda plugin: monkeypatch.setattr(
        catalog, "_plugins", lambda: {"mine": PluginModel("mine", plugin)}
    )


@pytest.mark.parametrize("adaptation", [{"strategy": "auto"}, {"strategy": "sieve", "output": "energy"}])
def test_a_plugin_keeps_the_promise(bench, install, adaptation):
    install(AllenCahn())
    result = bench.run("mine", {"steps": 80}, adaptation=adaptation, training={"tree": {"leaves": "dct"}})
    np.testing.assert_allclose(result.residuals, allen_cahn_residuals(result.states), atol=1e-11)
    full = bench.run("mine", {"steps": 80}, adaptation={"strategy": "full"})
    rest = full.simulation.problem.resting_outputs
    assert (reference.swing_errors(result.outputs, full.outputs, rest) < 1e-3).all()
    assert np.median(result.dimensions) < 400


class MissingSlope(AllenCahn):
    """Right at a state of zeros, where the check must therefore not be made."""

    def initial_state(self, parameters):
        return np.zeros(self.size)

    def jacobian(self, state, *others):
        return super().jacobian(0 * state, *others)


class Raises(AllenCahn):
    def outputs(self, *_):
        raise KeyError("oops")


class WrongShape(AllenCahn):
    def residual(self, *arguments):
        return super().residual(*arguments)[:, None]


@pytest.mark.parametrize(
    ("plugin", "says"),
    [(MissingSlope, "finite differences"), (Raises, "outputs raised KeyError"), (WrongShape, "shape")],
)
def test_a_faulty_plugin_is_named(bench, install, plugin, says):
    install(plugin())
    with pytest.raises(RomsieveError, match=f"'mine'.*{says}"):
        bench.run("mine")
