"""Builds the model form from an upload's variables and its spec."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from core import limits
from core.arrays import Array, Sparse
from core.errors import InputError
from core.expressions import Expression
from core.linalg.orthogonal import check_orthogonal
from core.models import catalog
from core.models.form import Affine, Extreme, FormModel, Part, Term, affine, csr, identity, selection
from core.specs.places import ExtremeOf, FromInput
from core.specs.results import ModelInfo
from core.specs.simulation import DEFAULT_TOLERANCE
from core.specs.upload import TermSpec, UploadSpec
from core.uploads import checks, hints
from core.uploads.elimination import eliminate
from core.uploads.equations import Equations
from core.uploads.files.variables import Contents, Doubt, too_large
from core.uploads.layout import layout
from core.uploads.names import Names
from core.uploads.roles import RoleFinder
from core.uploads.rows import Rows
from core.uploads.shapes import dense, fitted
from core.uploads.title import title
from core.uploads.triangles import complete_triangles


def assemble(contents: Contents, spec: UploadSpec, model_id: str) -> tuple[FormModel, ModelInfo]:
    names, notes = Names(contents), list(contents.notes)
    model = _Assembler(names, spec, notes).model()
    if names.unused:
        notes.append(f"Ignored: {', '.join(map(str, names.unused[:60]))}.")
    if names.skipped_files:
        notes.append(f"Ignored, as they hold no matrix: {', '.join(names.skipped_files[:60])}.")
    files = list(dict.fromkeys(variable.file for variable in contents.variables))
    info = described(model, model_id, "", notes)
    info.description = spec.name or title(files, info)
    return model, info


def described(model: FormModel, model_id: str, description: str, notes: list[str]) -> ModelInfo:
    defaults: dict[str, Any] = {"tolerance": DEFAULT_TOLERANCE, "adaptation": {"strategy": "auto"}}
    for source in ("snapshots", "basis"):
        if source in model.uploaded:
            defaults["training"] = {source: "uploaded"}
    warnings = list(dict.fromkeys(str(note) for note in notes if isinstance(note, Doubt)))
    notes = list(dict.fromkeys([*warnings, *notes]))
    about = {"description": description, "notes": notes, "warnings": warnings, "defaults": defaults}
    return catalog.info(model, model_id, "upload", **about)


class _Assembler:
    def __init__(self, names: Names, spec: UploadSpec, notes: list[str]) -> None:
        self._names, self._spec, self._notes = names, spec, notes
        self._roles = RoleFinder(names, spec, notes).find()
        complete_triangles(self._roles, names, spec.symmetric, notes)
        self._n = n = self._roles.size
        self._rows, self._tables = Rows(self._roles), spec.functions()
        self._size = 2 * n if self._roles.second_order else n
        # Where the equations' rows and the positions lie in the state.
        self._forces = selection(np.arange(self._size - n, self._size), self._size).T
        self._positions = selection(np.arange(n), self._size)

    def model(self) -> FormModel:
        spec, notes = self._spec, self._notes
        B = self._affine("B", self._n, None)
        if spec.loads:
            B = affine(self._rows.weights(spec.loads, "loads", average=False).T)
        inputs, columns = self._inputs(B[0].matrix.shape[1] if B else 0)
        equations = self._equations(self._on_inputs(B, columns, len(inputs)), inputs)
        C = self._output_matrix(B)
        outputs = self._labels(
            "outputs", C[0].matrix.shape[0], "y", limits.OUTPUTS, spec.probes, spec.outputs
        )
        given_C = _mapped(C, right=self._positions.T) if "C" in self._roles.matrices else ()
        equations = eliminate(
            equations, self._rows.fixed(spec.fixed, inputs, notes), given_C, self._rows, notes
        )
        is_driven = equations.B or equations.c or equations.terms or equations.initial_state.any()
        if not (is_driven or "loads" in spec.model_fields_set):
            raise hints.undriven(self._names, self._n)
        if equations.held.any():
            checks.check_inputs_act(equations, inputs, notes)
        if not equations.second_order:
            checks.check_first_order(equations, notes)
        checks.check_solvable(equations, self._rows, notes)
        E, A = self._first_order_form(equations)
        checks.check_all_is_used(self._n, self._names, spec, notes)
        return FormModel(
            E=E,
            A=A,
            B=_mapped(equations.B, left=self._forces),
            c=_mapped(equations.c, left=self._forces),
            C=C,
            D=self._feedthrough(len(outputs), len(inputs)),
            terms=tuple(replace(term, matrix=csr(self._forces @ term.matrix)) for term in equations.terms),
            initial_state=equations.initial_state,
            input_names=inputs,
            output_names=outputs,
            parameters=self._roles.parameters,
            layout=layout(spec, self._size, equations.second_order),
            uploaded=self._uploaded(),
            held=np.flatnonzero(np.tile(equations.held, self._size // self._n)),
            numbering=self._rows.numbering,
            tables=self._tables,
            extremes=self._extremes(),
            prescribed=equations.prescribed,
        )

    def _inputs(self, count: int) -> tuple[tuple[str, ...], list[int]]:
        """Their names, and which of them the `count` columns of B belong to. Others only prescribe values."""
        spec = self._spec
        followed = [support.value.input for support in spec.fixed if isinstance(support.value, FromInput)]
        if followed and self._roles.second_order:
            raise InputError(
                "spec.fixed: A support of a second-order model cannot follow an input. Fix it, and apply "
                "its acceleration as the load -M r, where r is the rigid motion; the results are then "
                "relative to the support."
            )
        loaded = None if spec.inputs is None else list(spec.inputs)
        for name in (spec.inputs or [])[::-1]:
            if loaded and len(loaded) > count and name in followed:
                loaded.remove(name)
        own = self._labels("inputs", count, "u", limits.INPUTS, spec.loads, loaded)
        names = tuple(dict.fromkeys([*(spec.inputs or own), *followed]))
        places = {name: place for place, name in enumerate(names)}
        return names, [places[name] for name in own]

    def _on_inputs(self, B: Affine, columns: list[int], count: int) -> Affine:
        if len(columns) == count:
            return B
        return _mapped(B, right=selection(columns, count)) or affine(sp.csr_array((self._n, count)))

    def _extremes(self) -> tuple[Extreme, ...]:
        extremes = tuple(
            Extreme(index, self._rows.at(probe.place, f"spec.probes.{name}"), 1 if probe.max else -1)
            for index, (name, probe) in enumerate(self._spec.probes.items())
            if isinstance(probe, ExtremeOf)
        )
        if extremes and "C_velocity" in self._roles.matrices:
            raise InputError("spec.C_velocity: It cannot be added to a `max` or `min` probe. Set it to null.")
        return extremes

    def _equations(self, B: Affine, inputs: tuple[str, ...]) -> Equations:
        n, spec, second_order = self._n, self._spec, self._roles.second_order
        mass = self._affine("M" if second_order else "E", n, n) or affine(identity(n))
        A = _scaled(self._affine("K", n, n), -1) if second_order else self._affine("A", n, n)
        terms = [self._term(term, f"spec.terms.{index}", inputs) for index, term in enumerate(spec.terms)]
        equations = Equations(
            size=n,
            second_order=second_order,
            mass=mass,
            damping=self._affine("damping", n, n) + self._rayleigh(mass, A),
            A=A,
            B=B,
            c=self._affine("c", n, 1),
            terms=(*terms, *self._quadratic_terms()),
            initial_state=self._initial_state(),
            parameters=self._roles.parameters,
        )
        if not spec.continuous and any(not self._names.is_stiffness(v) for v in self._roles.variables("A")):
            checks.check_time_is_continuous(equations, self._names, self._notes)
        return equations

    def _rayleigh(self, mass: Affine, A: Affine) -> Affine:
        if self._spec.rayleigh is None:
            return ()
        if not self._roles.second_order:
            raise InputError("spec.rayleigh: Only a second-order model has damping. Give `M` and `K`.")
        alpha, beta = self._spec.rayleigh.coefficients()
        self._notes.append(f"The Rayleigh damping is {alpha:.6g} M + {beta:.6g} K.")
        return _scaled(mass, alpha) + _scaled(A, -beta)

    def _affine(self, role: str, rows: int | None, columns: int | None) -> Affine:
        parts = []
        for variable, text in self._roles.matrices.get(role, ()):
            matrix = fitted(variable, role, rows, columns, self._notes) if variable else identity(self._n)
            if rows not in (None, matrix.shape[0]) or columns not in (None, matrix.shape[1]):
                raise InputError(
                    f"spec.{role}: The identity is {self._n} x {self._n}, which does not fit. Name a matrix."
                )
            rows, columns = matrix.shape
            parts.append(Part(csr(matrix), self._coefficient(text, role)))
        return tuple(parts)

    def _coefficient(self, text: str, role: str) -> Expression:
        try:
            coefficient = Expression(text, self._tables).require_names(self._roles.parameters)
            coefficient.scalar(self._roles.parameters)
        except InputError as error:
            raise InputError(
                f"spec.{role}: {error} A coefficient may use the names in `parameters`."
            ) from None
        return coefficient

    def _first_order_form(self, equations: Equations) -> tuple[Affine, Affine]:
        """E and A. Of second order, [I 0; 0 M] [x; v]' = [0 I; -K -damping] [x; v]."""
        if not equations.second_order:
            return equations.mass, equations.A
        forces, positions, velocities = self._forces, self._positions, self._forces.T
        E = affine(positions.T @ positions) + _mapped(equations.mass, forces, velocities)
        A = affine(positions.T @ velocities) + _mapped(equations.A, forces, positions)
        return E, A + _mapped(equations.damping, -forces, velocities)

    def _output_matrix(self, B: Affine) -> Affine:
        # A second-order model's C may act on the positions, or on the whole state.
        on_state = any(v and v.shape[-1:] == (self._size,) for v, _ in self._roles.matrices.get("C", ()))
        C = self._affine("C", None, self._size if on_state else self._n)
        if self._spec.probes:
            places = {
                name: p.place if isinstance(p, ExtremeOf) else p for name, p in self._spec.probes.items()
            }
            C = affine(self._rows.weights(places, "probes", average=True))
        C = C if on_state else _mapped(C, right=self._positions)
        velocity = self._affine("C_velocity", C[0].matrix.shape[0] if C else None, self._n)
        if velocity and not self._roles.second_order:
            raise InputError("spec.C_velocity: Only a second-order model has velocities. Give `M` and `K`.")
        if C or velocity:
            return C + _mapped(velocity, right=self._forces.T)
        if B:
            self._notes.append("There is no C, so it is B transposed.")
            return tuple(Part(csr(part.matrix.T @ self._positions), part.coefficient) for part in B)
        self._notes.append("There is no C and no B, so the output is the mean of the state.")
        return affine(np.full((1, self._size), 1 / self._size))

    def _feedthrough(self, outputs: int, inputs: int) -> Affine:
        variables = [variable for variable, _ in self._roles.matrices.get("D", ())]
        if all(v is not None and math.prod(v.shape) == 1 and not abs(v.matrix()).sum() for v in variables):
            return ()  # MATLAB's D = 0 stands for any shape
        return self._affine("D", outputs, inputs)

    def _labels(
        self, role: str, count: int, letter: str, limit: int, own: Iterable[str], given: list[str] | None
    ) -> tuple[str, ...]:
        if count > limit:
            raise too_large(
                f"The model has {count:,} {role}; the limit is {limit:,}. Keep only those you need."
            )
        if given is not None and len(given) != count:
            raise InputError(
                f"spec.{role}: There are {len(given)} names for {count} {role}. Give one for each."
            )
        in_files = (v.signals for v in self._roles.variables("B" if role == "inputs" else "C"))
        own = own or next((signals for signals in in_files if len(signals) == count), ())
        return tuple(given or own or (f"{letter}{number}" for number in range(1, count + 1)))

    def _term(self, spec: TermSpec, path: str, inputs: Iterable[str]) -> Term:
        names, notes, n = self._names, self._notes, self._n
        F = (
            identity(n)
            if spec.matrix == "identity"
            else csr(fitted(names.named(spec.matrix, path), path, n, None, notes))
        )
        length, arguments, vectors = F.shape[1], {}, {}
        for symbol, name in {**spec.arguments, **spec.vectors}.items():
            where = f"{path}.arguments.{symbol}"
            if symbol in self._roles.parameters:
                raise InputError(f"{where}: A parameter has this name too. Rename one of them.")
            if name == "identity":
                if length != n:
                    raise InputError(
                        f"{where}: The term's matrix has {length} columns, not "
                        f"{n}. Name a {length} x {n} matrix."
                    )
                arguments[symbol] = self._positions
                continue
            variable = names.named(name, where)
            if symbol in spec.vectors or math.prod(variable.shape) == length != length * n:
                vectors[symbol] = dense(fitted(variable, where, length, 1, notes), where).ravel()
                notes.append(f"{variable} is a fixed vector in {path}.")
            elif variable.shape[-1:] == (self._size,):
                arguments[symbol] = csr(fitted(variable, where, length, self._size, notes))
            else:
                arguments[symbol] = csr(csr(fitted(variable, where, length, n, notes)) @ self._positions)
        try:
            known = ["t", *arguments, *vectors, *self._roles.parameters, *inputs]
            expression = Expression(spec.expression, self._tables).require_names(known)
        except InputError as error:
            raise InputError(f"{path}.expression: {error}") from None
        term = Term(csr(F), expression, arguments, vectors, spec.storage)
        if term.storage:
            self._check_storage(term, path)
        return term

    def _check_storage(self, term: Term, path: str) -> None:
        if self._roles.second_order:
            raise InputError(
                f"{path}.storage: A second-order model has no storage terms. Give it as E and A."
            )
        names = term.expression.names
        if others := sorted(names - {*term.arguments, *term.vectors, *self._roles.parameters}):
            raise InputError(
                f"{path}.expression: A storage term cannot read the time or an input, as {others[0]!r} is. "
                "To store by an input's value, fix a row at that input and read the row."
            )
        if not names & {*term.arguments}:
            raise InputError(f"{path}.arguments: A storage term must read the state. Give it an argument.")

    def _quadratic_terms(self) -> list[Term]:
        """H (x kron x), from H's used columns. Those of x_i x_j and x_j x_i become one."""
        terms, n = [], self._n
        for variable, text in self._roles.matrices.get("H", ()):
            if variable is None:
                raise InputError(f"spec.H: The identity does not fit. Name a {n} x {n * n} matrix.")
            H = sp.coo_array(fitted(variable, "H", n, n * n, self._notes))
            first, second = np.sort(np.divmod(H.col.astype(np.int64), n), axis=0)
            pairs, column = np.unique(first * n + second, return_inverse=True)
            if len(pairs):
                F = csr(sp.csr_array((H.data, (H.row, column)), shape=(n, len(pairs))))
                factors = {"__a": selection(pairs // n, self._size), "__b": selection(pairs % n, self._size)}
                product = f"({self._coefficient(text, 'H').text})*__a*__b"
                terms.append(Term(F, Expression(product, self._tables), factors))
        return terms

    def _initial_state(self) -> Array:
        state = np.zeros(self._size)
        for role, start in (("initial_state", 0), ("initial_velocity", self._n)):
            variable, given = self._roles.arrays.get(role), getattr(self._spec, role)
            if variable is None and given is None:
                continue
            values = dense(variable.matrix(), role).ravel() if variable else np.ravel(given)
            is_vector = variable is None or max(variable.shape, default=1) == len(values)
            if start == self._size:
                raise InputError(
                    "spec.initial_velocity: Only a second-order model has one. Give `M` and `K`."
                )
            if not is_vector or len(values) not in (1, self._n, self._size - start):
                raise InputError(
                    f"{variable or f'spec.{role}'} does not fit as the {role}. Give {self._n} values."
                )
            state[start : start + max(self._n, len(values))] = values
        return state

    def _uploaded(self) -> dict[str, Array]:
        uploaded = {}
        for role in ("snapshots", "basis"):
            if variable := self._roles.arrays.get(role):
                uploaded[role] = dense(fitted(variable, role, self._size, None, self._notes).T, role)
                self._notes.append(
                    f"The {len(uploaded[role])} vectors of {variable.label} replace training runs."
                )
        if variable := self._roles.arrays.get("leaves"):
            uploaded["leaves"] = dense(variable.matrix(), "spec.leaves")
            check_orthogonal(uploaded["leaves"], self._size, "spec.leaves")
        return uploaded


def _scaled(parts: Affine, factor: float) -> Affine:
    return tuple(Part(csr(factor * part.matrix), part.coefficient) for part in parts)


def _mapped(parts: Affine, left: Sparse = None, right: Sparse = None) -> Affine:
    def mapped(matrix: Sparse) -> Sparse:
        matrix = matrix if left is None else left @ matrix
        return csr(matrix if right is None else matrix @ right)

    return tuple(Part(mapped(part.matrix), part.coefficient) for part in parts)
