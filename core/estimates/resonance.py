"""The error that nested levels cannot show: a resonance that none of them has found yet.

A ROM's poles that have not settled stand for all the true poles around them, and carry their joint weight.
Levels agree on the response to a steady tone as long as none has a pole on it, but the model may have one.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from core.arrays import Array
from core.discrete.problem import Problem
from core.discrete.schemes import stencil
from core.linalg import costs
from core.stepping.propagator import Propagator, weighted_inputs
from core.stepping.small_model import SmallModel

_RINGING = 5.0  # a pole that turns so many radians while it decays by e can resonate
_SETTLED = 0.1  # radians that two levels' poles may drift apart while they ring
_LONGEST_RECORD = 2**16  # steps in one spectrum
_MOST_EVEN_STEPS = 4 * _LONGEST_RECORD  # in place of uneven ones; more would take longer than their run
_TONAL = 3.0  # a tone stands so many times above the spectrum at the pole; broader inputs show in the levels


def hidden_resonance(top: SmallModel, lower: SmallModel, problem: Problem) -> Array:
    """Each output's amplitude, were every unsettled pole of `top` to sit on the strongest tone near it."""
    if not problem.grid.is_even:  # spectra and poles need an even step, for which its typical one stands
        steps = min(math.ceil(problem.span / problem.dt), _MOST_EVEN_STEPS)
        problem = problem.with_time(steps, problem.scheme)
    errors, weights = np.zeros(len(top.rest)), problem.stencil(problem.steps)
    if not weights.a0 or not top.D.shape[1]:
        return errors
    poles, excitations, views = _modes(top, problem)
    angles, memories = np.angle(poles), np.minimum(problem.steps, 1 / np.maximum(1 - np.abs(poles), 1e-300))
    earlier, _ = _in_the_scheme(_eigen(_one_step(lower, problem).last.tobytes())[0], problem)
    drifts = np.abs(poles[:, None] - earlier).min(axis=1)
    is_open = (angles * memories > _RINGING) & (drifts * memories > _SETTLED) & (angles < np.pi)
    if not is_open.any():
        return errors
    frequencies, spectra, record = _spectra(problem)
    edges = np.concatenate([[0.0], np.sort(angles[angles > 0]), [np.pi]])
    for pole in np.flatnonzero(is_open):
        place = np.searchsorted(edges, angles[pole])
        near = (frequencies >= edges[place - 1]) & (frequencies <= edges[min(place + 1, len(edges) - 1)])
        if not near.any():
            continue
        forcing = spectra[near] @ np.abs(excitations[pole])
        tone = np.maximum(forcing - _TONAL * np.median(forcing), 0.0).max()
        errors = np.maximum(errors, 2 * np.abs(views[:, pole]) * tone * memories[pole] / record)
    return errors


def check_cost(model: SmallModel) -> float:
    """Of `hidden_resonance`, which is that of two eigenvalue problems."""
    return 0.0 if model.is_diffusive else 100 * costs.FLOP * model.size**3


def _one_step(model: SmallModel, problem: Problem) -> Propagator:
    """For BDF2 it is backward Euler's, which has the same modes at half the size."""
    weights = problem.stencil(problem.steps)
    weights = stencil("backward_euler", problem.dt, 1) if weights.a2 else weights
    return Propagator(model.operators, weights, model.size, np.zeros(model.size))


def _in_the_scheme(poles: Array, problem: Problem) -> tuple[Array, Array]:
    """The scheme's own poles for those of `_one_step`, and the factors on their inputs."""
    if not problem.stencil(problem.steps).a2:
        return poles, np.ones(len(poles))
    # The roots of (1 - 2/3 lambda dt) z^2 - 4/3 z + 1/3, with lambda dt = 1 - 1 / pole.
    inverse = 3 * poles / (poles + 2 + 0j)
    root = np.sqrt(4 - 3 / np.where(inverse == 0, 1.0, inverse))
    principal = inverse * (2 + root) / 3
    return principal, 3 / (poles + 2 + 0j) * (2 + root) / (2 * np.where(root == 0, 1.0, root))


@lru_cache(maxsize=4)  # a warm worker meets the same ROM job after job
def _eigen(square: bytes) -> tuple[Array, Array, Array]:
    """A matrix's values, its vectors, and their inverse."""
    entries = np.frombuffer(square)
    values, vectors = np.linalg.eig(entries.reshape(math.isqrt(len(entries)), -1))
    return values, vectors, np.linalg.pinv(vectors, rcond=1e-15)


def _modes(model: SmallModel, problem: Problem) -> tuple[Array, Array, Array]:
    """The (k,) poles of the step's recurrence, their (k, m) inputs and their (outputs, k) outputs."""
    step = _one_step(model, problem)
    values, vectors, inverse = _eigen(step.last.tobytes())
    poles, factors = _in_the_scheme(values, problem)
    return poles, factors[:, None] * (inverse @ step.inputs), model.C @ vectors


def _spectra(problem: Problem) -> tuple[Array, Array, int]:
    """Radians a step; the (frequencies, m) largest magnitudes of the inputs' transforms; and their length."""
    record, weights = min(problem.steps, _LONGEST_RECORD), problem.stencil(problem.steps)
    length = scipy.fft.next_fast_len(2 * record, real=True)
    spectra = np.zeros(1)
    for first in range(0, problem.steps, record):
        inputs = weighted_inputs(
            problem.inputs.window(first, min(record, problem.steps - first) + 1), weights
        )
        spectra = np.maximum(spectra, np.abs(scipy.fft.rfft(inputs, length, axis=0)))
    return 2 * np.pi * scipy.fft.rfftfreq(length), spectra, record
