"""A part with k(T), c(T), convection and radiation, against CalculiX on the same mesh."""

import numpy as np
import pytest

from tests.support.calculix import calculix
from tests.support.heat import MODULE, module_mesh

pytestmark = pytest.mark.slow
POWER = {"times": [0, 20, 60, 70, 80], "values": [0, 200, 200, 20, 20]}


@pytest.mark.parametrize(("size", "order"), [(3.5, 1), (12, 2)])
def test_the_power_module_is_as_hot_as_in_calculix(api, size, order):
    """CalculiX steps c(T) times the change of T, where romsieve steps the enthalpy. That makes a difference
    in proportion to the step, which is extrapolated away. What remains lies in the few elements under the
    die, over which the two integrate k(T) in different ways. The two meshes differ there by 3 %.
    """
    mesh = module_mesh(size, "-order", order)
    model, differences = api.upload({"module.msh": mesh}, MODULE), []
    [area] = [region["area"] for region in model["regions"] if region["name"] == "junction"]
    for step in (10, 5):
        true, _ = calculix(mesh, POWER, area, step, 80 // step)
        problem = {"model": model["id"], "inputs": [POWER], "time": {"step": step, "steps": 80 // step}}
        job = api.run({"problem": problem, "store_states": True, "adaptation": {"strategy": "full"}})
        differences.append(api.states(job["id"]).T - true)
    rise, errors = true.max() - 300, abs(2 * differences[1][1::2] - differences[0])
    assert rise > 350 and errors.max() < 0.01 * rise and errors.mean() < 5e-4 * rise
    hottest = api.outputs(api.run({"problem": problem})["id"])[:, 0]
    np.testing.assert_allclose(hottest, true.max(axis=1), atol=0.015 * rise)
