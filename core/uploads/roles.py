"""Gives each role that a spec leaves open to a variable, by its name and its shape."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import scipy.sparse as sp

from core.errors import InputError
from core.specs.upload import UploadSpec
from core.uploads import comsol, hints
from core.uploads.files.exports.numbering import DOF_NUMBERS
from core.uploads.files.variables import Doubt, Variable
from core.uploads.names import Names
from core.uploads.shapes import square_size

MATRIX_ROLES = ("E", "A", "B", "C", "D", "c", "H", "M", "K", "damping", "C_velocity")
SQUARE_ROLES = ("A", "K", "E", "M", "damping")
ARRAY_ROLES = ("initial_state", "initial_velocity", "snapshots", "basis", "leaves")

Summand = tuple[Variable | None, str]  # None is the identity; then the coefficient


@dataclass
class Roles:
    size: int = 0  # of the matrices; a second-order model's state is twice that
    second_order: bool = False
    matrices: dict[str, list[Summand]] = field(default_factory=dict)
    arrays: dict[str, Variable] = field(default_factory=dict)
    parameters: dict[str, float] = field(default_factory=dict)
    constraints: comsol.Constraints | None = None

    def variables(self, *roles: str) -> list[Variable]:
        return [variable for role in roles for variable, _ in self.matrices.get(role, ()) if variable]

    def substitute(self, old: Variable, new: Variable, names: Names) -> None:
        names.substitute(old, new)
        for summands in self.matrices.values():
            summands[:] = [(new if variable is old else variable, text) for variable, text in summands]


def _any_shape(_: tuple[int, ...]) -> bool:
    return True


def _are_copies(variables: list[Variable]) -> bool:
    """One matrix in several formats, which keep twelve digits or more."""
    if len({variable.shape for variable in variables}) > 1 or any(v.name for v in variables):
        return False
    first, *others = (sp.csr_array(variable.matrix()) for variable in variables)
    same_folder = len({variable.file.rpartition("/")[0] for variable in variables}) == 1
    return same_folder and all((abs(other - first) - 1e-12 * abs(first)).max() <= 0 for other in others)


class RoleFinder:
    def __init__(self, names: Names, spec: UploadSpec, notes: list[str]) -> None:
        self._names, self._spec, self._notes = names, spec, notes
        self._shared: list[Variable] = []
        self.roles = Roles(parameters=dict(spec.parameters))

    def find(self) -> Roles:
        self._take_from_spec()
        self._take_from_comsol()
        self._find_dynamics()
        self._find_inputs()
        self._find_outputs()
        size = self.roles.size
        self._infer("H", "H", lambda shape: shape == (size, size**2) and size > 1)
        self._find_feedthrough()
        for role, pattern in (("initial_state", "x0|x_0|initial_state"), ("snapshots",) * 2, ("basis",) * 2):
            self._infer(role, pattern, _any_shape)
        if self.roles.second_order:
            self._infer("initial_velocity", "v0", lambda shape: math.prod(shape) == size)
        for variable in self._shared:
            self._names.use(variable)
        self._lift()
        return self.roles

    def _take_from_spec(self) -> None:
        names, spec = self._names, self._spec
        for role, places in (("B", "loads"), ("C", "probes")):
            if getattr(spec, role) and getattr(spec, places):
                raise InputError(f"spec.{places}: It stands in for `{role}`. Give only one of them.")
        for role in MATRIX_ROLES:
            if parts := getattr(spec, role):
                self.roles.matrices[role] = [
                    (None if part.matrix == "identity" else names.named(part.matrix, role), part.coefficient)
                    for part in parts
                ]
        for role in ARRAY_ROLES:
            if isinstance(name := getattr(spec, role), str):
                self.roles.arrays[role] = names.named(name, role)
        for index, term in enumerate(spec.terms):
            for name in {term.matrix, *term.arguments.values(), *term.vectors.values()} - {"identity"}:
                self._share(names.named(name, f"terms.{index}"), "AEMKBC")
        # A matrix that is one of several summands, or makes up the damping, keeps its own role as well.
        for role, summands in self.roles.matrices.items():
            keeping = {"damping": "MK", "B": "C", "C": "B"}.get(role, "AEMK" if len(summands) > 1 else "")
            for variable, _ in summands:
                if variable:
                    self._share(variable, keeping)

    def _share(self, variable: Variable, words: str) -> None:
        word = self._names.word(variable)
        if {"mass": "M", "stiffness": "K"}.get(word, word) in tuple(words):
            self._names.release(variable)
            self._shared.append(variable)

    def _take_from_comsol(self) -> None:
        given = self.roles.variables("A", "K")
        if struct := comsol.find_struct(self._names, self._spec, given, self._notes):
            self.roles.constraints = struct.constraints
            for role, variable in struct.roles.items():
                if self._is_open(role):
                    self._assign(role, variable, role)

    def _lift(self) -> None:
        """Gives the unknowns that COMSOL eliminated their places back."""
        roles, constraints = self.roles, self.roles.constraints
        if constraints is None or roles.size == len(constraints.offset):
            return
        if roles.size != constraints.basis.shape[1]:
            raise InputError(f"Null does not have {roles.size} columns. Export all matrices in one call.")
        roles.size = len(constraints.offset)
        for role, summands in roles.matrices.items():
            summands[:] = [(v and constraints.lifted(v, role, self._names), text) for v, text in summands]
        for role in roles.arrays.keys() & {"initial_state", "initial_velocity"}:
            roles.arrays[role] = constraints.lifted(roles.arrays[role], role, self._names)

    def _is_open(self, role: str) -> bool:
        stand_in = {"B": self._spec.loads, "C": self._spec.probes}.get(role)
        return not (role in self._spec.model_fields_set or role in self.roles.matrices or stand_in)

    def _find_dynamics(self) -> None:
        roles, given = self.roles, self.roles.matrices

        if "K" not in given and "M" not in given:
            self._infer("A", "A", _any_shape)
        if "A" not in given and "A" not in self._spec.model_fields_set:
            self._infer("K", "K|stiffness", _any_shape)
        if "A" not in given and "K" not in given and not self._spec.terms and "H" not in given:
            raise hints.unknown_system(self._names)
        if "A" in given and given.keys() & {"K", "M", "damping"}:
            raise InputError("spec: Give either `A` and `E`, or `M`, `K` and `damping`; not some of each.")
        size = roles.size = self._size()

        for variable, _ in (given.get("A") or given.get("K") or ())[:1]:
            if variable:
                self._names.settle_at(variable)
        if "K" in given:
            self._infer("M", "M|mass", lambda shape: shape == (size, size), insist=True)
        if "M" in given and "M" not in self._spec.model_fields_set and self._is_thermal():
            given["E"] = given.pop("M")
            self._notes.append("All unknowns are temperatures, so the mass matrix is the heat capacity.")
        roles.second_order = "M" in given
        if roles.second_order:
            self._find_damping()
        else:
            self._find_mass()

    def _is_thermal(self) -> bool:
        numberings = [v.numbering for v in self.roles.variables("K") if v.numbering is not None]
        return any((numbering[:, 1] == DOF_NUMBERS["TEMP"]).all() for numbering in numberings)

    def _find_mass(self) -> None:
        given, size = self.roles.matrices, self.roles.size
        if "damping" in given:
            if "E" in given:
                raise InputError("spec.damping: With `E` the model is first order. Give `M` in its place.")
            given["E"] = given.pop("damping")
        self._infer("E", "E", lambda shape: shape == (size, size), insist=True)
        self._infer("E", "M|mass|capacity", lambda shape: shape == (size, size))
        if "K" in given:  # C T' + K T = F. Thermal codes export the capacity as their damping matrix.
            self._infer("E", "damping|C|D", lambda shape: shape == (size, size) and size > 1)
        self._infer("E", "(?-i:M)|mass|capacity", lambda shape: math.prod(shape) == size)
        self._refuse_near_miss("E", r"(?-i:[EM]_\w+|E\d+)", "mass", square=True)
        if "K" in given:
            self._read_stiffness_as_first_order()
        if "E" not in given and not self._has_storage:
            self._notes.append("There is no E, so it is the identity.")
        elif "E" not in given and "E" in self._spec.model_fields_set:
            given["E"] = [(None, "0")]
        elif "E" not in given:
            cure = 'If the storage terms hold all the capacity, add "E": null to the spec.'
            self._notes.append(Doubt(f"There is no E, so it is the identity. {cure}"))

    @property
    def _has_storage(self) -> bool:
        return any(term.storage for term in self._spec.terms)

    def _find_damping(self) -> None:
        size = self.roles.size
        self._infer("damping", "D|E|damping", lambda shape: shape == (size, size))
        self._infer("damping", "damping", lambda shape: math.prod(shape) == size)
        self._take_exported("damping", "damping")
        self._infer("damping", "C", lambda shape: shape == (size, size) and size > 1)
        self._refuse_near_miss("damping", r"(?-i:D_?\w{1,3})|C(_?d\w*)?|damp\w*", "damping", square=True)
        undamped = "" if "damping" in self.roles.matrices or self._spec.rayleigh else ", with no damping"
        self._notes.append(
            f"The model is second order, M x'' + damping x' + K x = B u{undamped}. Its state is [x; x']."
        )

    def _size(self) -> int:
        matrices = self.roles.matrices
        for role in ("A", "K", "E", "M"):
            for variable in self.roles.variables(role):
                return square_size(variable, role)
        others = [v for role in ("H", "B", "c") for v, _ in matrices.get(role, ()) if v]
        others += [self._names.named(t.matrix, "terms") for t in self._spec.terms if t.matrix != "identity"]
        others += self._names.matching("E|B|x0")
        if not others:
            raise InputError(
                f"spec: No matrix gives the model's size. Name one as `A`. {self._names.listing}"
            )
        return (others[0].shape or (1,))[0]

    def _read_stiffness_as_first_order(self) -> None:
        given = self.roles.matrices
        lacks_mass = "E" not in given and not self._has_storage
        if lacks_mass and "K" not in self._spec.model_fields_set:
            raise hints.stiffness_alone(self._names, self.roles.variables("K")[0])
        if lacks_mass:
            self._notes.append(Doubt("With no mass or capacity matrix, only steady results have a meaning."))
        for variable in self.roles.variables("E"):
            is_ansys = variable.meaning is not None and variable.numbering is None  # it may well be thermal
            if self._names.word(variable) == "damping" and not (self._is_thermal() or is_ansys):
                cure = "That suits heat conduction; for a structure, add the mass matrix."
                self._notes.append(Doubt(f"There is no mass, so {variable} multiplies x'. {cure}"))
        given["A"] = [(variable, f"-({coefficient})") for variable, coefficient in given.pop("K")]
        self._notes.append("There is a K but no M, so the model is E x' + K x = B u.")

    def _find_inputs(self) -> None:
        size = self.roles.size

        def fits(shape: tuple[int, ...]) -> bool:
            return size in shape[:2]

        self._infer("B", "B", fits, insist=True)
        # Beside a plain A, an F is more often a gain or a term's matrix.
        stiffness = any(map(self._names.is_stiffness, self.roles.variables("A")))
        if self.roles.second_order or stiffness or self._spec.K:
            self._infer("B", "F", fits)
            self._infer("B", "load", fits)
            self._take_exported("B", "load")
            self._infer("B", "Q", lambda shape: fits(shape) and shape != (size, size))
        self._refuse_near_miss("B", r"(?-i:B)_?[a-z0-9]{1,3}", "input")

    def _find_outputs(self) -> None:
        names, size = self._names, self.roles.size
        candidates = names.matching("C")
        has_output = not self._is_open("C") or any(names.word(v) == "C" for v in candidates)
        for variable in candidates if self._is_open("c") else ():
            if names.word(variable) == "c" and math.prod(variable.shape) == size:
                if has_output or (variable.shape == (size, 1) and size > 1):
                    self._assign("c", variable, "the constant term, by its shape")
                    if not has_output:
                        self._notes.append(hints.column_c(variable, names))
                elif len(variable.shape) == 1:
                    reference = names.reference(variable)
                    question = f"{variable} could be the output matrix C, or the constant term c."
                    raise names.unclear(question, {"c": reference})
        self._infer("C", "C", lambda shape: size in shape[:2] or 2 * size in shape[:2], insist=True)
        if self.roles.second_order:
            self._infer("C", "Cp", lambda shape: size in shape or 2 * size in shape)
            self._infer("C_velocity", "Cv", lambda shape: size in shape)
        if "C_velocity" not in self.roles.matrices:
            self._refuse_near_miss("C", r"(?-i:C)_?[a-z0-9]{1,3}", "output")

    def _find_feedthrough(self) -> None:
        """A D of the wrong shape is an error later on. A d of the wrong shape is something else."""
        roles, names = self.roles, self._names
        sides = {
            side for role in "BC" for v, _ in roles.matrices.get(role, ()) if v for side in (*v.shape, 1)
        }
        meant = {v.shape for v in names.matching("D") if names.word(v) == "D" or set(v.shape) <= sides}
        self._infer("D", "D", lambda shape: shape in meant)

    def _take_exported(self, role: str, word: str) -> None:
        """A list of entries ends with its last one. A sparse export of another size is refused later on."""
        for variable in self._names.matching(word) if self._is_open(role) else ():
            is_export = variable.may_grow or (sp.issparse(variable.value) and variable.has_entries)
            if is_export and self._is_open(role):
                self._assign(role, variable, role)

    def _refuse_near_miss(self, role: str, pattern: str, meaning: str, square: bool = False) -> None:
        """Doing without a role is no safe assumption when a variable looks as if it were meant for it."""
        for variable in self._names.matching(pattern) if self._is_open(role) else ():
            if variable.shape.count(self.roles.size) > square:
                question = f"There is no {role}, but {variable} may be the {meaning} matrix."
                raise self._names.unclear(question, {role: self._names.reference(variable)})

    def _infer(
        self, role: str, pattern: str, fits: Callable[[tuple[int, ...]], bool], insist: bool = False
    ) -> None:
        """With `insist`, a variable of that name but another shape is an error, not something unrelated."""
        names = self._names
        if not self._is_open(role):
            return
        named = [v for v in names.matching(pattern) if math.prod(v.shape) > 1 or self._may_be_scalar(v, role)]
        candidates = [variable for variable in named if fits(variable.shape)]
        if insist:
            candidates = [v for v in named if names.word(v).isupper() or v.name is None] or candidates
            candidates = candidates or [v for v in named if role in "BC" or min(v.shape, default=0) > 1]
        candidates = [v for v in candidates if not names.word(v).islower()] or candidates
        if len(candidates) > 1:  # ANSYS writes the right side into each matrix's file
            files = {variable.file for variable in self.roles.variables("A", "K")}
            candidates = [v for v in candidates if v.meaning == "load" and v.file in files] or candidates
        if len(candidates) > 1 and not _are_copies(candidates):
            question = f"Each of {', '.join(map(str, candidates[:8]))} could be {role}."
            raise names.unclear(question, {role: names.reference(candidates[0])})
        if candidates:
            self._assign(role, candidates[0], role)
            for copy in candidates[1:]:
                self._notes.append(f"{names.use(copy)} is the same matrix again.")
        elif role in ("E", "A", "B", "K", "M") and pattern.startswith(role):
            self._infer_numbered(role)

    def _may_be_scalar(self, variable: Variable, role: str) -> bool:
        """A scalar m, k or h is far more often a count or a step than a 1 x 1 matrix."""
        word = self._names.word(variable)
        lower_case_model = any(self._names.word(v) == "a" for v, _ in self.roles.matrices.get("A", ()) if v)
        if variable.may_grow:
            return True
        if role == "D":
            return word == "D" or lower_case_model
        if role in ("A", "K"):
            return all(len(other.shape) < 2 or min(other.shape) <= 1 for other in self._names.unused)
        return self.roles.size == 1 or role == "initial_state"

    def _assign(self, role: str, variable: Variable, meaning: str) -> None:
        self._names.use(variable)
        if role in MATRIX_ROLES:
            self.roles.matrices[role] = [(variable, "1")]
        else:
            self.roles.arrays[role] = variable
        if (
            variable.label != role
            or any(variable is other for other in self._shared)
            or role not in ("E", "A", "B", "C", "D", "M", "K")
        ):
            self._notes.append(f"{variable} is taken as {meaning}.")

    def _infer_numbered(self, role: str) -> None:
        """A0, A1, ... mean A0 + mu1 A1 + ..."""
        names, numbered = self._names, {}
        for variable in names.matching(rf"{role}_?\d{{1,3}}"):
            if math.prod(variable.shape) > 1:
                number = int(re.sub(r"\D", "", names.word(variable)))
                if number in numbered:
                    raise names.unclear(
                        f"Two variables could be {role}{number}.", {role: names.reference(variable)}
                    )
                numbered[number] = variable
        if not numbered or (role not in ("A", "K") and 0 not in numbered):
            return
        summands: list[Summand] = []
        for number, variable in sorted(numbered.items()):
            summands.append((names.use(variable), f"mu{number}" if number else "1"))
            if number:
                self.roles.parameters.setdefault(f"mu{number}", 1.0)
        self.roles.matrices[role] = summands
        formula = " + ".join(f"{weight} {v.label}".removeprefix("1 ") for v, weight in summands if v)
        self._notes.append(f"There is no {role}, so it is {formula}, with each parameter 1 by default.")
