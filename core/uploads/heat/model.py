"""Builds the model that `spec.heat` describes on a body."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.errors import InputError
from core.models.form import Extreme, FormModel, Layout, affine, csr
from core.models.thermal import Thermal
from core.specs.base import validate
from core.specs.heat import HeatProbe, HeatSpec, Material, RegionSpec
from core.specs.places import FromInput
from core.specs.upload import UploadSpec
from core.uploads import checks
from core.uploads.elimination import prescribe
from core.uploads.files.variables import Doubt
from core.uploads.heat import integrals, plausibility
from core.uploads.heat.balance import Balance
from core.uploads.heat.body import NONE, Body, point_text
from core.uploads.heat.properties import Properties
from core.uploads.heat.regions import Region, Regions, labelled, listed
from core.uploads.heat.scale import Scale
from core.uploads.rows import Supports

FIELD = "temperature"
_ROOM_TEMPERATURE = 293.15


class HeatModel:
    """`capacities` is each element's heat capacity at the start, in J/K."""

    def __init__(
        self, spec: UploadSpec, heat: HeatSpec, regions: Regions, scale: Scale, notes: list[str]
    ) -> None:
        self._heat, self._regions, self._scale, self._notes = heat, regions, scale, notes
        self._body = body = regions.body
        self._points = body.points * scale.metres
        state = _initial_state(spec, heat, body, notes)
        self._properties = Properties(spec, float(np.median(state)))
        self._inputs = _input_names(heat)
        self.temperature_inputs = dict.fromkeys(self._inputs[len(heat.sources) :], self._properties.start)
        self._balance = Balance(body.size, self._inputs, self._properties)
        self._materials = self._material_regions()
        self.capacities = np.zeros(body.elements.count)
        for name, material in heat.materials.items():
            self._add_material(material, self._materials[name], f"spec.heat.materials.{name}")
        plausibility.check_temperatures(heat, state, self._properties, notes)
        plausibility.check_contact(body, self._materials, notes)
        self._add_sources()
        self._add_exchanges()
        plausibility.check_laws(heat, self._properties, notes)
        equations = prescribe(self._balance.equations(state), self._supports())
        if not any(term.expression.names & {*self._inputs} for term in equations.terms):
            checks.check_inputs_act(equations, self._inputs, notes)
        probes = dict(self._probes())
        self.form = FormModel(
            E=equations.mass,
            A=equations.A,
            B=equations.B,
            c=equations.c,
            C=affine(sp.vstack([weights for weights, _ in probes.values()])),
            terms=equations.terms,
            initial_state=equations.initial_state,
            input_names=self._inputs,
            output_names=tuple(probes),
            parameters=spec.parameters,
            layout=Layout({FIELD: np.arange(body.size)}),
            held=np.flatnonzero(equations.held),
            tables=self._properties.tables,
            extremes=tuple(
                Extreme(index, row.indices, sign) for index, (row, sign) in enumerate(probes.values()) if sign
            ),
            prescribed=equations.prescribed,
        )
        self.thermal = self._thermal()

    def _thermal(self) -> Thermal:
        melting_points = {
            f"spec.heat.materials.{name}.latent_heat.from": material.latent_heat.start
            for name, material in self._heat.materials.items()
            if material.latent_heat
        }
        inputs = {name: self._inputs.index(name) for name in self.temperature_inputs}
        return Thermal(tuple(self._properties.laws), inputs, melting_points, self._properties.start)

    def _material_regions(self) -> dict[str, Region]:
        body, found = self._body, dict[str, Region]()
        owner, names = np.full(body.elements.count, NONE), list(self._heat.materials)
        for index, (name, material) in enumerate(self._heat.materials.items()):
            path = f"spec.heat.materials.{name}"
            found[name] = region = self._regions.find(material.on or name, path, "volume")
            if region.kind != "volume":
                raise InputError(f"{path}: This region has no elements of the body. Name {self._volumes()}.")
            if len(twice := region.members[owner[region.members] != NONE]):
                raise InputError(
                    f"{path}: There are two materials, {names[owner[twice[0]]]!r} and {name!r}, on "
                    f"{body.described(twice)}. Give each element one."
                )
            owner[region.members] = index
        if (is_bare := owner == NONE).any():
            raise InputError(
                f"spec.heat.materials: There is no material on {body.described(is_bare)}. Add one for "
                f"{self._volumes(is_bare)}."
            )
        return found

    def _volumes(self, having: Array | None = None) -> str:
        """The regions that can take a material, or those that lie wholly in a mask of elements."""
        volumes = (pair for pair in labelled(self._regions.named) if pair[1].kind == "volume")
        names = [name for name, region in volumes if having is None or having[region.members].all()]
        return f"one of: {listed(names)}" if names else "them, with a box as its `on`"

    def _add_material(self, material: Material, region: Region, path: str) -> None:
        properties, cells, rows = self._properties, self._regions.cells(region), self._regions.nodes(region)
        properties.require(material.density, f"{path}.density", rows)
        properties.require(material.specific_heat, f"{path}.specific_heat", rows)
        capacity, mass = f"({material.density})*({material.specific_heat})", self._mass(region)
        volumes = self._body.measures[region.members] * self._scale.volume
        self.capacities[region.members] = properties.value(capacity) * volumes
        self._balance.store(mass, capacity, f"{path}.specific_heat")
        if latent := material.latent_heat:
            plausibility.require_melting_range(latent, properties, f"{path}.latent_heat", rows)
            self._balance.melt(mass, material.density, latent)
        laws = (
            material.conductivity if isinstance(material.conductivity, list) else [material.conductivity] * 3
        )
        if len(laws) == 2 and self._body.high[2] > self._body.low[2]:
            raise InputError(f"{path}.conductivity: The mesh extends along z too. Give three values, or one.")
        for law in dict.fromkeys(laws):
            properties.require(law, f"{path}.conductivity", rows, may_be_zero=len({*laws}) > 1)
            stiffness = integrals.stiffness(self._points, cells, [i for i, k in enumerate(laws) if k == law])
            self._balance.conduct(self._scale.depth * stiffness, law, f"{path}.conductivity")

    def _add_sources(self) -> None:
        for name, given in self._heat.sources.items():
            region = self._regions.find(given, f"spec.heat.sources.{name}")
            self._balance.heat(integrals.shares(self._points, self._regions.cells(region)), name)
            self._notes.append(f"The input {name} is in watts, spread over {self._size_of(region)}.")
        for name in self.temperature_inputs:
            self._notes.append(f"The input {name} is a temperature, in kelvin.")

    def _add_exchanges(self) -> None:
        for index, convection in enumerate(self._heat.convection):
            path, law = f"spec.heat.convection.{index}", convection.coefficient
            mass = self._surface_mass(convection.on, path)
            self._properties.require(
                law, f"{path}.coefficient", mass.diagonal().nonzero()[0], may_be_zero=True
            )
            ambient = self._ambient(convection.ambient, path, self._properties.varies(law))
            self._balance.convect(mass, law, ambient)
        for index, radiation in enumerate(self._heat.radiation):
            path, law = f"spec.heat.radiation.{index}", radiation.emissivity
            mass = self._surface_mass(radiation.on, path)
            rows = mass.diagonal().nonzero()[0]
            self._properties.require(law, f"{path}.emissivity", rows, may_be_zero=True, most=1)
            ambient = self._ambient(radiation.ambient, path, True)
            self._balance.radiate(mass, law, ambient)

    def _ambient(self, given: float | FromInput, path: str, is_in_expression: bool) -> float | str:
        if not isinstance(given, FromInput):
            return given
        if is_in_expression:
            try:
                validate(UploadSpec, {"parameters": {given.input: 0}})
            except InputError as error:
                raise InputError(f"{path}.ambient: {str(error).partition(': ')[2]}") from None
            if given.input in ("T", *self._properties.parameters):
                raise InputError(f"{path}.ambient: {given.input!r} is `T` or a parameter. Rename the input.")
        return given.input

    def _surface_mass(self, given: RegionSpec, path: str) -> Sparse:
        region, what = self._regions.find(given, f"{path}.on", "surface"), path.removeprefix("spec.heat.")
        if region.kind == "nodes" or not len(region.members):
            raise InputError(f"{path}.on: This region has no outer faces. Name a surface, or give a box.")
        if region.kind == "volume":
            area = self._body.measures[region.members].sum() * self._scale.metres**2
            self._notes.append(
                f"{what} acts on one side of the sheet, {area:.6g} m^2. List it twice for both."
            )
            return integrals.mass(self._points, self._regions.cells(region))
        if inner := int((self._body.owners[region.members, 1] != NONE).sum()):
            cure = "Check that heat is meant to leave there."
            self._notes.append(Doubt(f"{what} acts on {inner:,} faces that lie inside the body. {cure}"))
        self._notes.append(f"{what} acts on {self._size_of(region)}.")
        return self._mass(region)

    def _supports(self) -> Supports:
        size = self._body.size
        supports = Supports(np.zeros(size, bool), np.zeros(size), np.full(size, -1))
        for index, given in enumerate(self._heat.temperatures):
            rows = self._regions.find(given.on, f"spec.heat.temperatures.{index}.on", "nodes").members
            value, supports.fixed[rows] = given.value, True
            if isinstance(value, FromInput):
                supports.values[rows], supports.inputs[rows] = 0.0, self._inputs.index(value.input)
            else:
                supports.values[rows], supports.inputs[rows] = value, -1
            held_at = f"the input {value.input}" if isinstance(value, FromInput) else f"{value:g} K"
            self._notes.append(f"temperatures.{index} holds {len(rows):,} nodes at {held_at}, from t = 0 on.")
        if supports.fixed.all():
            raise InputError("spec.heat.temperatures: They hold every node. Prescribe them on surfaces only.")
        return supports

    def _probes(self) -> Iterator[tuple[str, tuple[Sparse, int]]]:
        """Each one's row of C, and its sign if it is an extreme."""
        if not self._heat.probes:
            self._notes.append("There are no `probes`, so the outputs are the materials' mean temperatures.")
            yield from ((name, (self._mean(region), 0)) for name, region in self._materials.items())
        for name, probe in self._heat.probes.items():
            yield name, self._probe(probe, f"spec.heat.probes.{name}")

    def _probe(self, probe: HeatProbe, path: str) -> tuple[Sparse, int]:
        if given := probe.max or probe.min:
            nodes = self._regions.extreme_nodes(given, path)
            return self._mean(nodes), 1 if probe.max else -1
        if probe.mean:
            return self._mean(self._regions.find(probe.mean, f"{path}.mean")), 0
        assert probe.point is not None
        body = self._body
        if (weights := integrals.interpolation(body, body.in_space(probe.point, f"{path}.point"))) is None:
            raise InputError(f"{path}.point: {point_text(probe.point)} lies outside the body. {body.reach}")
        return csr(weights[None]), 0

    def _mean(self, region: Region) -> Sparse:
        shares = integrals.shares(self._points, self._regions.cells(region))
        return csr(shares[None] / shares.sum())

    def _mass(self, region: Region) -> Sparse:
        return self._scale.depth * integrals.mass(self._points, self._regions.cells(region))

    def _size_of(self, region: Region) -> str:
        if region.kind == "nodes":
            return f"{len(region.members):,} nodes"
        unit = "m^3" if region.kind == "volume" else "m^2"
        return f"a {region.kind} of {self._scale.measure(self._regions, region):.6g} {unit}"


def _input_names(heat: HeatSpec) -> tuple[str, ...]:
    followed = [given.input for given in heat.given_temperatures if isinstance(given, FromInput)]
    if both := [name for name in followed if name in heat.sources]:
        raise InputError(f"spec.heat: The input {both[0]!r} is both a power and a temperature. Rename one.")
    return tuple(dict.fromkeys([*heat.sources, *followed]))


def _initial_state(spec: UploadSpec, heat: HeatSpec, body: Body, notes: list[str]) -> Array:
    given = spec.initial_state
    if given is None:
        given = next(
            (value for value in heat.given_temperatures if isinstance(value, float)), _ROOM_TEMPERATURE
        )
        notes.append(
            Doubt(f"There is no `initial_state`, so the body starts at {given:g} K. Add it to the spec.")
        )
    if isinstance(given, str) or np.size(given) not in (1, len(body.rows)):
        raise InputError(
            f"spec.initial_state: Give one temperature, or one for each of {len(body.rows):,} points."
        )
    return np.broadcast_to(np.array(given, float), body.rows.shape)[body.rows >= 0]
