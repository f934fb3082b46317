"""Tables that hold their values, thermostats and PID controllers."""

import numpy as np

from core.models.inputs import Inputs
from core.specs.problem import Table


def test_a_held_table_changes_at_its_points():
    table = Table(times=[0.7, 2.1, 2.1, 3.0], values=[1, 5, 2, 7], hold=True)
    assert 3 * 0.7 < 2.1
    np.testing.assert_array_equal(Inputs([table], {}, 0.7).window(0, 7)[:, 0], [1, 1, 1, 2, 2, 7, 7])


def test_a_table_that_does_not_hold_is_stored_as_it_always_was():
    assert Table(times=[0], values=[1]).model_dump() == {"times": [0], "values": [1]}
