"""Runs the numerical core in this process, for tests of the numerics."""

import dataclasses
import itertools
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from core.analyses.continuation.ending import Earlier, Ending
from core.analyses.continuation.request import continued
from core.analyses.defaults import complete
from core.analyses.leaving import ending_of
from core.analyses.simulation import ModelFacts, Simulation
from core.analyses.time_span import with_time_span
from core.discrete import records
from core.library import MemoryLibrary
from core.models import catalog
from core.models.form import affine
from core.packing import packed, unpack
from core.specs.base import validate
from core.specs.simulation import SimulationRequest
from core.specs.upload import UploadSpec
from core.uploads.assemble import assemble
from core.uploads.files.reader import read_files
from core.uploads.files.variables import Contents, Variable

_JOBS = itertools.count()


def read(files):
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, str(number)) for number in range(len(files))]
        for path, content in zip(paths, files.values(), strict=True):
            path.write_bytes(content)
        return read_files(zip(files, paths, strict=True))


def model_of(variables, spec=None, name="model"):
    """The (model, description) of these variables, or of files that were `read`."""
    if isinstance(variables, dict):
        arrays = {k: v if hasattr(v, "shape") else np.array(v) for k, v in variables.items()}
        variables = Contents([Variable("model.mat", key, value) for key, value in arrays.items()])
    return assemble(variables, validate(UploadSpec, spec or {}), name)


@dataclass
class Result:
    simulation: Simulation
    records: np.ndarray
    states: np.ndarray  # (n, steps)
    errors: np.ndarray | None
    checked: np.ndarray

    def __post_init__(self):
        self.summary = self.simulation.summary()
        self.dimensions, self.residuals, self.tolerances = self.records[
            :, records.DIMENSION : records.OUTPUTS
        ].T
        self.outputs, self.name = self.records[:, records.OUTPUTS :], f"job-{next(_JOBS)}"

    def as_earlier(self):
        ending = ending_of(self.simulation, lambda *_: True)
        rom = self.simulation.rom.bundle if ending.part else None
        return Earlier(Ending.from_packable(unpack(packed(ending.to_packable()).toreadonly())), rom)


class Bench:
    def __init__(self):
        self.library, self._infos, self._count = MemoryLibrary(), {}, 0

    def add_as_stored(self, variables):
        """A first-order model that no upload has tidied, as those of earlier releases are."""
        name, (tidy, info) = self._name(), model_of({**variables, "A": variables["E"]})
        raw = {role: affine(variables[role]) for role in "EAc"}
        self._infos[name] = info.model_copy(update={"id": name})
        self.library.add(name, {"model": dataclasses.replace(tidy, **raw).to_packable()})
        return name

    def _name(self):
        self._count += 1
        return f"stored-{self._count}"

    def add(self, variables, spec=None):
        name = self._name()
        model, self._infos[name] = model_of(variables, spec, name)
        self.library.add(name, {"model": model.to_packable()})
        return name

    def start(self, model, time=None, problem=None, shared=False, after=None, **request):
        """`after` is the result to go on from."""
        problem = {"model": model, "time": time or {}, **(problem or {})}
        earlier, before = after and after.as_earlier(), after and after.simulation.request
        if after:
            problem |= {"start_from": after.name, "resolution": before.problem.resolution}
        request = validate(SimulationRequest, {"problem": problem, **request})
        info = self._infos.get(model) or catalog.describe(model, request.problem.resolution)
        facts, begins = ModelFacts(info.outputs, info.is_plain), earlier.ending.time if after else 0.0
        start = partial(Simulation, library=self.library, shared=shared, facts=facts, earlier=earlier)
        request = continued(request, before, begins, info) if after else request
        return start(with_time_span(complete(request, info), start, begins))

    def run(self, *arguments, **request):
        return finish(self.start(*arguments, **request))

    def learn(self, result):
        parts = result.simulation.learn()
        if parts is None:
            return result.simulation.rom.bundle.key
        self.library.add(name := self._name(), parts)
        return name


def finish(simulation):
    batches = list(simulation.batches())
    states = np.array([state for batch in batches for _, state in batch.states()]).T
    simulation.save_for_reuse()
    errors = None if batches[0].errors is None else np.vstack([batch.errors for batch in batches])
    checked = np.concatenate([block.is_checked for batch in batches for block in batch.blocks])
    return Result(simulation, np.vstack([batch.records for batch in batches]), states, errors, checked)
