"""What can be seen to be wrong with an upload's equations, before any job runs."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from core.arrays import Array, Sparse
from core.errors import InputError
from core.linalg.singular import describe_pattern
from core.specs.upload import UploadSpec
from core.uploads.equations import Equations
from core.uploads.files.variables import Doubt, discrete_time
from core.uploads.names import Names
from core.uploads.rows import Rows

_CANCELS = 1e-9  # exports have ten digits or more
_ROTATIONS = (4, 5, 6)
_MOST_LISTED = 8
_POWERS = 200
_LARGEST_FACTORISED = 10_000  # rows; a guess is not worth more than a second
_ON_THE_CIRCLE = 1.05  # what so many powers make of a radius of 1
_RIGHT_OF_THE_AXIS = 1.5  # the circle meets the imaginary axis at a distance of 1.41 from -1


def check_time_is_continuous(equations: Equations, names: Names, notes: list[str]) -> None:
    """Looks for a sample time. But Ts may also be a temperature, and dt a step that suits the model."""
    mass, rates = (equations.at_defaults(parts).diagonal() for parts in (equations.mass, equations.A))
    # This is the mean eigenvalue if E is diagonal, and that of a stable discrete model is above -1.
    mean_rate = (rates[mass != 0] / mass[mass != 0]).mean() if mass.any() else -math.inf
    for variable in names.matching("Ts|T_s|Tsam(ple)?|sampl(e|ing)_?(time|period)|dt"):
        if math.prod(variable.shape) == 1 and (value := variable.matrix().sum()):
            evidence, is_step = f"{variable.label} is {value:g}", names.word(variable).lower() == "dt"
            if mean_rate > (0 if is_step else -1) or names.word(variable) == "tsam":  # Octave's ss
                raise discrete_time(evidence, ' If it is continuous, add "continuous": true to the spec.')
            if not is_step:
                cure = 'If so, add "continuous": true to the spec; if it is discrete, convert it with d2c.'
                notes.append(Doubt(f"{evidence}, but A looks continuous and is taken as such. {cure}"))
    if abs(mean_rate) <= _ON_THE_CIRCLE and _is_stable_only_if_discrete(equations):
        notes.append(
            Doubt(
                "This model grows in continuous time, but would be stable as x[k+1] = A x[k]. If it is "
                'discrete, convert it with d2c; if not, add "continuous": true to the spec.'
            )
        )


def _is_stable_only_if_discrete(equations: Equations) -> bool:
    """All poles lie in the unit circle, and one is so far from -1 that its real part is positive."""
    mass, A = equations.at_defaults(equations.mass), equations.at_defaults(equations.A)
    is_explicit_step = mass.count_nonzero() == equations.size and (mass.diagonal() * A.diagonal()).max() > 0
    if not mass.diagonal().all() or (equations.size > _LARGEST_FACTORISED and not is_explicit_step):
        return False
    try:
        solve = splu(mass.tocsc()).solve
    except RuntimeError:  # it is singular
        return False
    is_inside = _spectral_radius(A, solve) <= _ON_THE_CIRCLE
    return is_inside and _spectral_radius(A + mass, solve) > _RIGHT_OF_THE_AXIS


def _spectral_radius(matrix: Sparse, solve: Callable[[Array], Array]) -> float:
    """The mean growth in the second half of a power iteration."""
    vector, growths = np.random.default_rng(0).standard_normal(matrix.shape[0]), []
    for _ in range(_POWERS):
        vector = solve(matrix @ vector)
        if not (growth := float(np.linalg.norm(vector))):
            return 0.0
        vector /= growth
        growths.append(math.log(growth))
    return math.exp(np.mean(growths[_POWERS // 2 :]))


def check_first_order(equations: Equations, notes: list[str]) -> None:
    mass, A = equations.at_defaults(equations.mass), equations.at_defaults(equations.A)
    has_rate = np.diff(mass.indptr) > 0
    for matrix in [equations.prescribed, *(term.matrix for term in equations.terms if term.storage)]:
        has_rate |= matrix is not None and np.diff(matrix.indptr) > 0
    if algebraic := int((~has_rate).sum()):
        notes.append(f"E is singular: {algebraic} of its rows are empty, and so are algebraic equations.")
    if (np.sign(A.diagonal()) * np.sign(mass.diagonal()) > 0).mean() > 0.9:
        cure = "The form is E x' = A x; check the sign of A. A stiffness matrix goes into the spec as K."
        notes.append(Doubt(f"The diagonal of A has the sign of E's. {cure}"))


def check_solvable(equations: Equations, rows: Rows, notes: list[str]) -> None:
    if any(term.arguments for term in equations.terms):
        return  # they may supply what the matrices lack
    pattern = equations.magnitudes(equations.mass + equations.damping + equations.A)
    if cause := describe_pattern(pattern, rows.named):
        raise InputError(
            f"The model is singular: {cause}. Add those rows to `fixed`, or correct the matrices."
        )
    if (loose := _loose_rows(equations, rows)).any():
        note = f"Nothing holds {rows.named(loose)}, so there is no steady state and a load makes them drift."
        notes.append(Doubt(f"{note} Name the supports in `fixed`.") if equations.second_order else note)
    if equations.second_order:
        _check_diagonals(equations, rows, notes)


def _check_diagonals(equations: Equations, rows: Rows, notes: list[str]) -> None:
    """A list of entries that is cut between two lines still reads. It leaves its last rows without any."""
    K = equations.magnitudes(equations.A)
    has_mass, has_stiffness = equations.magnitudes(equations.mass).diagonal() > 0, K.diagonal() > 0
    if (slack := has_mass & ~has_stiffness).any():
        notes.append(Doubt(f"There is no stiffness in {rows.named(slack)}. Check that K is complete."))
    if (massless := ~has_mass & has_stiffness & (np.diff(K.indptr) > 1)).any():
        note, are_last = f"There is no mass in {rows.named(massless)}.", massless[massless.argmax() :].all()
        notes.append(Doubt(f"{note} Check that M is complete.") if are_last else note)


def _loose_rows(equations: Equations, rows: Rows) -> Array:
    """The connected parts that can shift as a whole without any force."""
    A = equations.at_defaults(equations.A)
    shift = np.ones(equations.size)
    if rows.numbering is not None:
        shift[np.isin(rows.numbering[:, 1], _ROTATIONS) | (rows.numbering[:, 0] <= 0)] = 0
    count, part = connected_components(A, directed=False)
    forces = abs(A) @ shift
    resists = np.bincount(part, abs(A @ shift) > _CANCELS * forces, count) > 0
    loose: Array = ((np.bincount(part, forces, count) > 0) & ~resists)[part]
    return loose


def check_inputs_act(equations: Equations, inputs: Sequence[str], notes: list[str]) -> None:
    """After rows were eliminated."""
    if equations.B and len(idle := np.flatnonzero(equations.magnitudes(equations.B).sum(axis=0) == 0)):
        listed = ", ".join(repr(inputs[index]) for index in idle[:_MOST_LISTED])
        notes.append(
            Doubt(f"These inputs act on no row that can move: {listed}. Check where they are applied.")
        )


def check_all_is_used(size: int, names: Names, spec: UploadSpec, notes: list[str]) -> None:
    """A matrix of the model's size that has no role may be its mass or its damping."""
    declined = {role for role in spec.model_fields_set if getattr(spec, role) is None}
    declined |= {word for role, word in (("M", "mass"), ("E", "mass")) if role in declined}
    unused = [
        variable
        for variable in names.unused
        if names.word(variable) not in declined
        and (variable.shape == (size, size) or (variable.may_grow and 1 < min(variable.shape) <= size))
        and size > 1
        and variable.has_entries
    ]
    if unused:
        listed = ", ".join(map(str, unused[:_MOST_LISTED]))
        cure = (
            "If it is a mass, stiffness or viscous damping matrix, name it in the spec as E, M, K or damping."
        )
        notes.append(Doubt(f"Not used, though of the model's size: {listed}. {cure}"))
