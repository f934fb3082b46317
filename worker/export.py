"""Attempts at the export of a job's or a study's ROM, and at the FMU of such an export."""

import json
from collections.abc import Iterator

import numpy as np

from core.analyses.export.envelope import Envelope, Run
from core.analyses.export.parametric import export_for
from core.analyses.export.rom import export
from core.analyses.export.stored import Checked, is_state_space
from core.arrays import Array
from core.errors import RomsieveError
from core.models import catalog
from core.models.form import FormModel
from core.packing import Packable
from core.specs.simulation import SimulationRequest
from worker.attempt import Attempt
from worker.fmu.archive import fmu
from worker.fmu.linear import linear_unit
from worker.fmu.nonlinear import nonlinear_unit
from worker.store.jobs import Fields

_STEPS_AT_ONCE = 10_000  # a few megabytes


class ExportAttempt(Attempt):
    """Of a linear job."""

    def run(self) -> None:
        with self._abandonable():
            made = self._made()
        self._store.jobs.end(*self._fence, "succeeded", self._store.results.write(*self._fence, made))

    def _made(self) -> Packable:
        order = int(self._fields.get("order", 0)) or None
        return export(self._request, self._model(), self._fields["analysis"] == "basis", order)

    def _model(self) -> FormModel:
        spec = self._request.problem
        if spec.model not in catalog.names():
            return FormModel.from_packable(self._library.open(spec.model).load("model"))
        model = catalog.build(spec.model, spec.resolution)
        assert isinstance(model, FormModel)
        return model

    def _source(self, found: Packable) -> Packable:
        if not found:
            raise RomsieveError("not_found", "What was to be exported has been deleted.")
        return found


class RangesAttempt(ExportAttempt):
    """Of a study, or of a job that is not linear."""

    def _made(self) -> Packable:
        model, study = self._model(), self._store.studies.fields(self._fields["of"]) or {}
        job_ids = json.loads(study["jobs"]) if study else [self._fields["of"]]
        good = [
            name
            for name, [status] in zip(job_ids, self._store.jobs.peek(job_ids, "status"), strict=True)
            if status == "succeeded"
        ]
        # Where runs have failed, the ranges that were asked for are not covered.
        sampled = json.loads(study.get("ranges", "{}")) if good == job_ids else {}
        return export_for(Envelope.of(self._runs(self._source(good)), sampled, model), model).to_packable()

    def _runs(self, job_ids: list[str]) -> Iterator[Run]:
        for job_id in job_ids:
            job = self._source(self._store.jobs.fields(job_id))
            request = SimulationRequest.model_validate_json(self._store.tables.request(job))
            ranges = (json.loads(job["summary"]).get("output_ranges") or {}).values()
            reached = np.array([[own[end] for own in ranges] for end in ("least", "greatest")], float)
            decided = self._decided(job) if request.problem.controlled else None
            yield Run(request, float(job.get("start_time", 0)), decided, reached if ranges else None)

    def _decided(self, job: Fields) -> Array:
        pages = self._store.steps.pages(
            job["id"], len(json.loads(job["outputs"])), _STEPS_AT_ONCE, int(job["step"])
        )
        ends = np.array([[page.inputs.min(axis=0), page.inputs.max(axis=0)] for page in pages])
        return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])


class FmuAttempt(ExportAttempt):
    def _made(self) -> Packable:
        stored = self._source(self._store.results.read(self._fields["of"]))
        unit = (
            linear_unit(stored) if is_state_space(stored) else nonlinear_unit(Checked.from_packable(stored))
        )
        content, about = fmu(unit)
        return {"fmu": np.frombuffer(content, np.uint8), "about": about.model_dump()}
