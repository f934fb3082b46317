"""A small client for the HTTP API. Requests and answers are the API's own JSON, as dicts."""

import contextlib
import json
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import httpx

Json = dict[str, Any]
_RECONNECT_SECONDS = 60


class ServiceError(Exception):
    """The service refused a request, or could not be reached (`status` is then None)."""

    def __init__(self, detail: str, status: int | None = None, code: str | None = None) -> None:
        super().__init__(detail)
        self.detail, self.status, self.code = detail, status, code


class Client:
    """`url` and `api_key` default to ROMSIEVE_URL and ROMSIEVE_API_KEY, and then to a local service."""

    def __init__(self, url: str | None = None, api_key: str | None = None) -> None:
        api_key = api_key or os.environ.get("ROMSIEVE_API_KEY")
        url = url or os.environ.get("ROMSIEVE_URL") or "http://127.0.0.1:8000"
        self._http = httpx.Client(
            base_url=url,
            trust_env=httpx.URL(url).host
            not in ("127.0.0.1", "::1", "localhost"),  # no proxy can reach these
            headers={"Authorization": f"Bearer {api_key}"} if api_key else {},
            timeout=httpx.Timeout(700, connect=10),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def upload(self, *files: str | os.PathLike[str], spec: Mapping[str, Any] | None = None) -> Json:
        """Uploads a model's files, and returns its description."""
        with contextlib.ExitStack() as stack:
            parts = [("files", (Path(file).name, stack.enter_context(open(file, "rb")))) for file in files]
            return self._call("POST", "/v1/models", files=parts, data={"spec": json.dumps(spec or {})})

    def model(self, model_id: str) -> Json:
        return self._call("GET", f"/v1/models/{model_id}")

    def read_table(self, file: str | os.PathLike[str], *, decimal: str | None = None) -> Json:
        """A CSV file's columns as `inputs`, with `notes`."""
        files = {"file": (Path(file).name, Path(file).read_bytes())}
        return self._call("POST", "/v1/tables", files=files, params={"decimal": decimal} if decimal else {})

    def submit(self, request: Mapping[str, Any]) -> Json:
        """Queues a simulation, and returns its job."""
        return self._call(
            "POST", "/v1/simulations", json=request, headers={"Idempotency-Key": uuid.uuid4().hex}
        )

    def wait(self, job_id: str) -> Json:
        """The job once it has ended, in whatever way."""
        while True:
            job = self._call("GET", f"/v1/simulations/{job_id}", params={"wait": 60})
            if job["status"] not in ("queued", "running"):
                return job

    def steps(self, job_id: str, *, after: int = 0) -> Iterator[Json]:
        """Each step as it is computed, until the job ends. It reconnects where a connection breaks."""
        last_heard = time.monotonic()
        while True:
            try:
                with self._http.stream(
                    "GET", f"/v1/simulations/{job_id}/events", params={"after": after}
                ) as response:
                    _check(response)
                    event = ""
                    for line in response.iter_lines():
                        last_heard = time.monotonic()
                        if line.startswith("event: "):
                            event = line.removeprefix("event: ")
                        elif line.startswith("data: ") and event == "step":
                            yield (step := json.loads(line.removeprefix("data: ")))
                            after = step["step"]
                        elif line.startswith("data: ") and event == "end":
                            return
            except httpx.TransportError as error:
                if time.monotonic() > last_heard + _RECONNECT_SECONDS:
                    raise self._unreachable(error) from error
            except ServiceError as error:
                if error.status != 503 or time.monotonic() > last_heard + _RECONNECT_SECONDS:
                    raise
            time.sleep(0.5)

    def _call(self, method: str, path: str, **arguments: Any) -> Json:
        try:
            response = self._http.request(method, path, **arguments)
        except httpx.TransportError as error:
            raise self._unreachable(error) from error
        _check(response)
        answer: Json = response.json()
        return answer

    def _unreachable(self, error: Exception) -> ServiceError:
        return ServiceError(
            f"Cannot reach {self._http.base_url} ({error}). Start it with "
            "`romsieve serve`, or set ROMSIEVE_URL."
        )


def _check(response: httpx.Response) -> None:
    if response.is_success:
        return
    response.read()
    is_problem = response.headers.get("content-type", "").startswith("application/problem+json")
    problem = response.json() if is_problem else {"detail": f"The server answered {response.status_code}."}
    raise ServiceError(problem["detail"], response.status_code, problem.get("code"))
