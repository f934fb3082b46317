"""The sensitivities of a run that has ended."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from core.analyses.derivatives.differentiator import Differentiator
from core.analyses.derivatives.request import jump_warnings
from core.analyses.simulation import Simulation
from core.arrays import Array
from core.library import Library
from core.models.form import FormModel
from core.specs.derivatives import SensitivityFigures


class Sensitivities(NamedTuple):
    arrays: dict[str, Array]  # as sensitivities.npz has them
    figures: SensitivityFigures
    warnings: list[str]


def sensitivities_of(
    simulation: Simulation, outputs: Array, library: Library, tick: Callable[[], None]
) -> Sensitivities:
    """It has reported the (steps, outputs) `outputs`.

    A run that found no ROM worth its cost would find none for its derivatives.
    """
    request, model, rom = simulation.request, simulation.problem.model, simulation.rom
    assert isinstance(model, FormModel)
    names, reduces = request.sensitivities, bool(simulation.tally.reduced)
    seed = rom.bundle if rom and request.is_auto_by_outputs and not rom.is_chain else None
    differentiator = Differentiator(request, model, names, library, tick, reduces, seed)
    times, response, errors, dimension = differentiator.checked(simulation.problem, outputs)
    differentiator.save_for_reuse()
    arrays = {
        "time": np.asarray(simulation.problem.time(np.arange(1, len(times)))),
        "names": np.array(model.output_names),
        "parameters": np.array(names),
        "sensitivities": np.ascontiguousarray(response.slopes[1:].swapaxes(1, 2)),
        "estimated_errors": errors.T.copy(),
    }
    figures = SensitivityFigures(dimension=dimension, estimated_error=errors.max())
    return Sensitivities(arrays, figures, jump_warnings(model, names))
