"""Builds a ROM's space from its training data."""

import numpy as np

from core.arrays import Array, norm
from core.linalg.orthogonal import GrowingBasis
from core.linalg.paired import in_pairs
from core.linalg.pod import Modes, pod
from core.models.catalog import Model, at_parameters
from core.models.form import FormModel
from core.models.second_order import is_second_order
from core.models.system import FormSystem
from core.roms.snapshots import TrainingData
from core.spaces.linear_space import LinearSpace
from core.spaces.sampled_space import SampledSpace
from core.spaces.sampling import SHORT_TERM
from core.spaces.space import Space


def train(data: TrainingData) -> tuple[Space, list[str]]:
    """The space, and notes for the user."""
    model, training = data.load_model(), data.training
    snapshots, notes = data.snapshots, []
    initial = model.initial_state if isinstance(model, FormModel) else _plugin_initial_state(data, model)
    reference = np.zeros(model.size)
    if training.reference != "zero":
        reference = initial if training.reference == "initial" else snapshots.mean(axis=0)
    is_paired = training.basis is None and is_second_order(model)  # a user's own basis is used as it is
    if training.basis is not None:
        modes = _orthonormalised(snapshots[: training.basis_size])
        wanted = training.basis_size or len(snapshots)
    else:
        centred = snapshots - reference if reference.any() else snapshots
        modes = pod(
            centred[:, : model.size // 2] if is_paired else centred, training.basis_size, training.energy
        )
        wanted = training.basis_size or 1
    if len(modes.vectors) < wanted:
        source = "basis has" if training.basis is not None else "snapshots have"
        rank = len(modes.vectors)
        notes.append(f"The {source} rank {rank}, so the basis starts with {rank} vectors, not {wanted}.")
    if is_paired:
        modes = Modes(in_pairs(modes.vectors), modes.values.repeat(2))
    space: Space = (
        LinearSpace.empty(model, is_paired)
        if LinearSpace.suits(model)
        else SampledSpace.empty(model, _collateral_bases(data, model, modes.vectors), is_paired)
    )
    space.adopt(modes.vectors, _usage(modes, len(snapshots)))
    space.anchor(initial, reference)
    return space, notes


def _plugin_initial_state(data: TrainingData, model: Model) -> Array:
    parameters = data.run_specs[0].parameters if data.run_specs else model.parameters
    return at_parameters(model, parameters).initial_state


def _orthonormalised(vectors: Array) -> Modes:
    """Gram-Schmidt, which keeps the order and leaves an orthonormal basis as it is."""
    basis = GrowingBasis.of(np.zeros((0, vectors.shape[1])))
    for vector in vectors:
        basis.extend(vector[None], 1e-10)
    return Modes(basis.rows, np.ones(basis.size))


def _usage(modes: Modes, snapshots: int) -> Array:
    """As if each snapshot had unit norm, like the states that are noted later."""
    return np.diag(modes.values * np.sqrt(snapshots) / (norm(modes.values) or 1.0))


def _collateral_bases(data: TrainingData, model: Model, basis: Array) -> list[GrowingBasis | None]:
    """A POD basis of each long term's values. Without runs their times are unknown, so none is sampled."""
    bases: list[GrowingBasis | None] = []
    for index, term in enumerate(model.terms if isinstance(model, FormModel) else ()):
        if term.matrix.shape[1] <= SHORT_TERM or not data.run_specs:
            bases.append(None)
            continue
        values = np.empty((len(data.snapshots), term.matrix.shape[1]))
        for problem, rows in data.runs():
            assert isinstance(problem.system, FormSystem)
            for step, (row, state) in enumerate(zip(values[rows], data.snapshots[rows], strict=True), 1):
                row[:] = problem.system.terms[index].values(state, problem.inputs.at(step))
        modes = pod(values, len(basis) + 20, energy=1 - 1e-11)
        collateral = GrowingBasis.of(modes.vectors, _usage(modes, len(values)))
        # The equations test phi against the rows of V F. With those in the span, what training has not
        # seen of phi reaches the equations only by aliasing.
        collateral.note_usage(collateral.extend(basis @ term.matrix, 1e-2))
        bases.append(collateral)
    return bases
