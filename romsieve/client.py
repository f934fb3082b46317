"""The Python client. Requests and answers are the API's own JSON, as dicts; results are NumPy arrays."""

import contextlib
import json
import logging
import math
import os
import platform
import sys
import tempfile
import time
import uuid
from collections.abc import Generator, Mapping
from datetime import datetime
from pathlib import Path
from typing import IO, Any, Self
from urllib.parse import quote

from romsieve._connection import RECONNECT_SECONDS, Connection, Patience
from romsieve._connection import Json as Json
from romsieve._encoding import as_file, as_json
from romsieve._errors import InvalidRequestError, JobFailedError, UnavailableError
from romsieve._errors import ServiceError as ServiceError
from romsieve._files import folder_contents, read_document
from romsieve._result import Result, analysis_of, collect
from romsieve._systems import is_system, system_of

_DEFAULT_URL = "http://127.0.0.1:8000"
_COLLECTIONS = {"job": "simulations", "study": "studies", "model": "models", "rom": "roms"}
_PLOTS = {suffix: f"plot{suffix}" for suffix in (".png", ".svg", ".pdf")}
_STUDY_ROM_FILES = {".fmu": "rom.fmu", ".zip": "rom.zip"}
_ROM_FILES = {".npz": "rom.npz", ".mat": "rom.mat", **_STUDY_ROM_FILES}
_JOB_FILES = {".csv": "steps.csv", ".npy": "states.npy", ".vtu": "states.vtu", **_PLOTS, **_ROM_FILES}
_ANALYSIS_SUFFIXES = {"response": (".csv", ".npz"), "modes": (".csv", ".npz", ".vtu")}
_STUDY_FILES = {".csv": "rows.csv", ".npz": "outputs.npz", **_PLOTS, **_STUDY_ROM_FILES}
_ROLES_OF_THE_SPEC = ("initial_state", "initial_velocity", "C_velocity", "leaves")  # not told by name
_FIELDS_OF_THE_SPEC = ("loads", "probes", "fixed", "rayleigh", "symmetric")
_log = logging.getLogger(__name__)


class Client:
    """`url` and `api_key` default to ROMSIEVE_URL and ROMSIEVE_API_KEY, and then to a local service.

    While it submits or follows a job, it waits up to `reconnect_seconds` for a service that has gone away.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        reconnect_seconds: float = RECONNECT_SECONDS,
    ) -> None:
        url = url or os.environ.get("ROMSIEVE_URL") or _DEFAULT_URL
        self._service = Connection(url, api_key or os.environ.get("ROMSIEVE_API_KEY"), reconnect_seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._service.close()

    @property
    def url(self) -> str:
        """The service. A job's page in the dashboard is at `{url}/#{id}`."""
        return self._service.url

    def upload(
        self,
        *files: Any,
        spec: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        reuse: bool = False,
        **matrices: Any,
    ) -> Json:
        """Uploads files or their folder, or dense and sparse matrices by role: `upload(A=A, B=B, C=C)`.

        In place of files, it takes a linear model of SciPy, python-control or pyMOR: `upload(system)`.

        `spec` is a dict or a JSON or YAML file; by default, a folder's `spec.json`.
        Its fields `loads`, `probes`, `fixed`, `rayleigh` and `symmetric` can be keywords too:
        `upload(M=M, K=K, fixed=["rows 1-3"], loads={"tip": {"row": 12}})`.

        Returns the model's description. Its `notes` say what was assumed, and its `warnings` are also
        logged. With `reuse`, an earlier upload of the same content is returned if there is one, so that
        its ROMs serve again.
        """
        systems, paths = [system_of(item) for item in files if is_system(item)], []
        if len(systems) > 1:
            raise InvalidRequestError("An upload holds one model. Connect these, or upload each by itself.")
        for path in (Path(item) for item in files if not is_system(item)):
            inside, own_spec = folder_contents(path) if path.is_dir() else ([path], None)
            paths += inside
            spec = own_spec if spec is None else spec
        if isinstance(spec, str | os.PathLike):
            spec = read_document(Path(spec))
        given = {name: matrix for name, matrix in matrices.items() if matrix is not None}
        fields = {name: given.pop(name) for name in _FIELDS_OF_THE_SPEC if _is_field(name, given.get(name))}
        spec = {**{role: role for role in _ROLES_OF_THE_SPEC if role in given}, **(spec or {}), **fields}
        own = {role: matrix for system in systems for role, matrix in system.matrices.items()}
        encoded = {role: as_file(role, matrix) for role, matrix in (own | given).items()}
        for system in systems:
            spec = system.spec_under(spec, {role: name for role, (name, _) in encoded.items()})
        with contextlib.ExitStack() as stack:
            parts: list[tuple[str, IO[bytes]]] = list(encoded.values())
            parts += [(path.name, stack.enter_context(path.open("rb"))) for path in paths]
            form = {"files": [("files", part) for part in parts], "data": {"spec": as_json(spec).decode()}}
            model = self._service.call("POST", "/v1/models", params={"reuse": reuse}, **form)
        for system in systems:
            model |= {key: [*system.warnings, *model[key]] for key in ("warnings", "notes")}
        for warning in model.get("warnings", ()):
            _log.warning("Warning: %s", warning)
        return model

    def model(self, model_id: str) -> Json:
        """A model's parameters, inputs, outputs and defaults."""
        return self._service.call("GET", f"/v1/models/{quote(model_id, safe='')}")

    def models(self) -> list[Json]:
        """The built-in, installed and uploaded models."""
        return list(self._service.call("GET", "/v1/models")["models"])

    def read_table(
        self,
        file: str | os.PathLike[str],
        *,
        decimal: str | None = None,
        model: str | None = None,
        hold: bool = False,
        measured: bool = False,
        time_column: str | int | None = None,
        time_unit: str | None = None,
        time_origin: str | float | datetime | None = None,
        time_zone: str | None = None,
        date_order: str | None = None,
        inputs_origin: str | None = None,
        columns: Mapping[str, str | int] | None = None,
    ) -> Json:
        """A CSV or Excel table's columns as `inputs`, with `notes`. `model` matches them to its inputs.

        With `hold`, each value stands until the next, in place of a straight line between them.
        With `measured`, the columns are matched to the model's outputs, for a request's `fit.measured`.
        Give `inputs_origin` the `time_origin` of the inputs' table then, so that both count from one moment.

        The rest is for a file that leaves doubt, as its `warnings` tell, which are also logged. A column
        is given by name, or by number from 1; `columns` gives one for an input or output of another name.
        Numbers in `time_unit` (ns, us, ms, s, min, h, d) become seconds. `time_origin` becomes t = 0, and
        may be "first". `time_zone` is like "Europe/Berlin", and `date_order` is "dmy", "mdy" or "ymd".
        """
        files = {"file": (Path(file).name, Path(file).read_bytes())}
        params = _given(
            decimal=decimal,
            model=model,
            measured=measured or None,
            time_column=time_column,
            time_unit=time_unit,
            time_origin=time_origin,
            time_zone=time_zone,
            date_order=date_order,
            inputs_origin=inputs_origin,
            column=[f"{name}={column}" for name, column in (columns or {}).items()] or None,
        )
        table = self._service.call("POST", "/v1/tables", files=files, params=params)
        for warning in table.get("warnings", ()):
            _log.warning("Warning: %s", warning)
        for column in table["inputs"].values() if hold else ():
            column["hold"] = True
        return table

    def run(self, request: Mapping[str, Any]) -> Result:
        """Submits a simulation and returns its `result`. Ctrl-C cancels it."""
        job_id = self.submit(request, brief=True)["id"]
        try:
            return self.result(job_id)
        except KeyboardInterrupt:
            self.cancel(job_id)
            raise

    def continue_from(
        self,
        earlier: Result | str,
        *,
        inputs: Any = None,
        parameters: Mapping[str, float] | None = None,
        time: Mapping[str, Any] | None = None,
        **settings: Any,
    ) -> Result:
        """Runs on from the last state and time of a result, or of the job with this id.

        What is left out is that job's. `settings` are the request's other fields, such as `store_states`.
        """
        job_id = earlier.job["id"] if isinstance(earlier, Result) else earlier
        problem = _given(start_from=job_id, inputs=inputs, parameters=parameters, time=time)
        return self.run({"problem": problem, **settings})

    def submit(self, request: Mapping[str, Any], *, brief: bool = False) -> Json:
        """Queues a simulation, and returns its job. The request may hold NumPy arrays.

        With `brief`, here and elsewhere, the answer has a short stand-in for each table of the request.
        """
        return self._submit("/v1/simulations", request, brief)

    def submit_study(self, study: Mapping[str, Any], *, brief: bool = False) -> Json:
        """Queues many runs of one request, and returns the study."""
        return self._submit("/v1/studies", study, brief)

    def jobs(self, *, status: str | None = None, limit: int = 50) -> list[Json]:
        """The newest jobs, without their requests and summaries."""
        params = _given(status=status, limit=limit, brief=True)
        return list(self._service.call("GET", "/v1/simulations", params=params)["simulations"])

    def studies(self, *, limit: int = 50) -> list[Json]:
        """The newest studies, without their rows."""
        return list(self._service.call("GET", "/v1/studies", params={"limit": limit})["studies"])

    def wait(self, job_id: str, *, timeout: float | None = None, brief: bool = False) -> Json:
        """The job or study once it has ended, in whatever way; or as it is after `timeout` seconds."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            seconds = min(60.0, max(0.0, deadline - time.monotonic()))
            params = {"wait": seconds, "brief": True}
            job = self._service.call_patiently("GET", _path(job_id), deadline, params=params)
            if job["status"] not in ("queued", "running") or time.monotonic() >= deadline:
                is_whole = brief or '{"stored": ' not in json.dumps(job)
                return job if is_whole else self._service.call_patiently("GET", _path(job_id), deadline)

    def steps(self, job_id: str, *, after: int = 0) -> Generator[Json, None, None]:
        """Each step once, as it is computed, until the job ends. It reconnects where a connection breaks."""
        patience = Patience(self._service.reconnect_seconds)
        while True:
            try:
                for event, data in self._service.events(f"{_path(job_id)}/events", after=after, brief=True):
                    patience.renew()
                    if event == "end":
                        return
                    if event == "step":
                        step = json.loads(data)
                        after = step["step"]
                        yield step
            except UnavailableError as error:
                patience.pause_or_raise(error)

    def result(self, job_id: str) -> Result:
        """Waits for the job, and returns its steps as arrays. Raises JobFailedError unless it succeeded."""
        job = self.wait(job_id)
        result = collect(
            job,
            lambda step: self._page(job_id, step),
            lambda name: self._service.fetch(f"{_path(job_id)}/{name}"),
        )
        if job["status"] == "succeeded":
            return result
        failure = job["error"] or {"message": "The job was cancelled.", "code": "cancelled"}
        error = JobFailedError(failure["message"], code=failure["code"])
        error.result = result
        raise error

    def states(self, job_id: str) -> Any:
        """The n x steps NumPy array of the states so far. The request needs `store_states`."""
        import numpy as np

        with tempfile.TemporaryDirectory() as folder:  # so that it is in memory only once
            self.save(job_id, file := Path(folder, "states.npy"))
            return np.load(file)

    def study_outputs(self, study_id: str) -> Json:
        """Waits for the study, and returns the arrays `time`, `names` and `outputs`. The last is runs x steps
        x outputs, in the order of the study's rows, with NaN where a run has no value."""
        import numpy as np

        self.wait(study_id)
        with tempfile.TemporaryDirectory() as folder:
            self.save(study_id, file := Path(folder, "outputs.npz"))
            with np.load(file) as arrays:
                return dict(arrays)

    def save(self, job_id: str, file: str | os.PathLike[str], **query: Any) -> None:
        """Downloads by the file's suffix: a job's steps or a study's rows (.csv), a plot of either (.png,
        .svg, .pdf), a job's states (.npy), one state on the mesh (.vtu), or a study's outputs (.npz).
        A frequency response is saved as .csv or .npz, modes as those or .vtu, and sensitivities as .npz.
        Otherwise .npz, .mat, .fmu and .zip are an `export`.

        `query` holds the route's options, such as `step=10` for a state.
        """
        suffix, names = Path(file).suffix.lower(), _STUDY_FILES if job_id.startswith("study-") else _JOB_FILES
        if suffix not in names:
            raise InvalidRequestError(f"Cannot tell what to save as {file}. End it in {', '.join(names)}.")
        name = names[suffix]
        if names is _JOB_FILES and suffix in _ANALYSIS_SUFFIXES["modes"]:
            analysis = analysis_of(job := self._service.call("GET", _path(job_id), params={"brief": True}))
            name = "sensitivities.npz" if suffix == ".npz" and "sensitivities" in job["request"] else name
            name = analysis + suffix if analysis and suffix in _ANALYSIS_SUFFIXES[analysis] else name
        if name in _ROM_FILES.values():
            self.export(job_id, file, **query)
        else:
            self._download(
                job_id, name, file, {"full_outputs": True, **query} if name == "steps.csv" else query
            )

    def export(
        self, job_id: str, file: str | os.PathLike[str], *, basis: bool = False, order: int | None = None
    ) -> Json:
        """Saves a job's or a study's ROM as .fmu or .zip; a linear job's also as .npz or .mat.

        `basis` adds `V` to the last two, and `order` chooses a linear job's number of states. Returns the
        ROM's description, whose `notes` are also logged. They tell if an FMU will not run on this machine.
        """
        names = _STUDY_ROM_FILES if job_id.startswith("study-") else _ROM_FILES
        if not (name := names.get(Path(file).suffix.lower())):
            raise InvalidRequestError(f"Cannot export this ROM as {file}. End it in {', '.join(names)}.")
        if basis and name in _STUDY_ROM_FILES.values():
            raise InvalidRequestError(
                f"A {Path(name).suffix} file holds no basis. Export it as .npz or .mat."
            )
        if order is not None and names is _STUDY_ROM_FILES:
            raise InvalidRequestError("Only a linear job's ROM has an order to choose. Leave it out.")
        params = _given(basis=basis or None, order=order)
        about = self._described(job_id, {**params, "fmu": name == "rom.fmu"})
        self._download(job_id, name, file, params)
        if about.get("platforms") and _own_platform() not in about["platforms"]:
            about["notes"].append(
                f"The FMU has binaries only for {', '.join(about['platforms'])}, so it will not run on this "
                f"machine. Add one with `fmpy compile {os.fspath(file)}`."
            )
        for note in about["notes"]:
            _log.warning("Warning: %s", note)
        return about

    def _described(self, job_id: str, params: Json) -> Json:
        """The export of a large model takes longer than one call waits."""
        while True:
            try:
                return self._service.call("GET", f"{_path(job_id)}/rom", params=params)
            except UnavailableError as error:
                if error.code != "not_ready":
                    raise
                _log.info("%s", error.detail)
                time.sleep(1)

    def _download(self, job_id: str, name: str, file: str | os.PathLike[str], params: Json) -> None:
        partial = Path(f"{os.fspath(file)}.part")  # a broken download must not pass for a whole one
        try:
            path = f"{_path(job_id)}/{name}"
            with partial.open("wb") as stream, self._service.stream("GET", path, params=params) as response:
                stream.writelines(response.iter_bytes())
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)

    def cancel(self, job_id: str) -> Json:
        """Stops a job or a study, and returns it. The steps so far are kept."""
        return self._service.call("POST", f"{_path(job_id)}/cancel")

    def delete(self, name: str) -> None:
        """Removes a job, a study, an uploaded model or a ROM, by its id."""
        self._service.call("DELETE", _path(name, otherwise="models"))

    def _submit(self, path: str, body: Mapping[str, Any], brief: bool) -> Json:
        """The key makes it safe to send again, when the answer was lost."""
        headers = {"Idempotency-Key": uuid.uuid4().hex, "Content-Type": "application/json"}
        return self._service.call_patiently(
            "POST", path, content=as_json(body), headers=headers, params={"brief": brief}
        )

    def _page(self, job_id: str, after: int) -> bytes:
        path, params = f"{_path(job_id)}/steps", {"after": after, "limit": 10**6, "arrays": True}
        response = self._service.patiently(lambda: self._service.read("GET", path, params=params))
        if "json" in response.headers.get("content-type", ""):
            raise ServiceError(f"{self.url} runs an earlier romsieve than this client. Upgrade the service.")
        return response.content


def _path(name: str, otherwise: str = "simulations") -> str:
    """An id begins with its kind."""
    if not isinstance(name, str) or not name:
        raise InvalidRequestError(f"This is no id: {str(name)[:60]!r}. Give text, such as job['id'].")
    return f"/v1/{_COLLECTIONS.get(name.partition('-')[0], otherwise)}/{quote(name, safe='')}"


def _own_platform() -> str:
    """As FMI names it."""
    system, machine = sys.platform.removesuffix("32"), platform.machine().lower().replace("arm64", "aarch64")
    return f"{system}64" if machine in ("x86_64", "amd64") else f"{machine}-{system}"


def _is_field(name: str, value: Any) -> bool:
    """Other arrays of these names are matrices, which a spec may refer to."""
    is_list = value is not None and getattr(value, "ndim", 1) == 1
    return isinstance(value, Mapping) or (is_list and name in ("fixed", "symmetric"))


def _given(**params: Any) -> Json:
    return {name: value for name, value in params.items() if value is not None}
