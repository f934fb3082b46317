"""HTTP for the client: answers or typed errors, event streams, and patience with a broken connection."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import httpx

from romsieve._errors import AccessError, InvalidRequestError, ServiceError, UnavailableError, error_for

Json = dict[str, Any]
T = TypeVar("T")
RECONNECT_SECONDS = 60  # long enough for a service to restart
_PAUSE_SECONDS = 0.5  # between tries, so that waiting clients do not flood a service that is starting


class Patience:
    """Allows retries until the service has been silent for `seconds`, and never past `deadline`."""

    def __init__(self, seconds: float, deadline: float = math.inf) -> None:
        self._seconds, self._deadline = seconds, deadline
        self._silent_since: float | None = None

    def renew(self) -> None:
        self._silent_since = None

    def pause_or_raise(self, error: UnavailableError) -> None:
        self._silent_since = self._silent_since or time.monotonic()
        is_full = error.code in ("queue_full", "storage_full")
        if is_full or time.monotonic() >= min(self._silent_since + self._seconds, self._deadline):
            raise error
        time.sleep(_PAUSE_SECONDS)


class Connection:
    def __init__(self, url: str, api_key: str | None, reconnect_seconds: float) -> None:
        if api_key and not (api_key.isascii() and api_key.strip().isprintable()):
            raise AccessError("The API key holds characters that no key has. Copy it again.")
        try:
            address = httpx.URL(url if "://" in url else f"http://{url}")
        except httpx.InvalidURL as error:
            raise InvalidRequestError(f"{error}. Write the URL like http://host:8000.") from None
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self.reconnect_seconds = reconnect_seconds
        self._was_reached, self._given = False, (url, api_key)
        self._http = httpx.Client(
            base_url=address,
            trust_env=address.host not in ("127.0.0.1", "::1", "localhost"),  # no proxy can reach these
            headers={"Authorization": f"Bearer {api_key.strip()}"} if api_key else {},
            timeout=httpx.Timeout(700, connect=10),
        )

    def close(self) -> None:
        self._http.close()

    def read(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        with self.stream(method, path, **arguments) as response:
            response.read()
        return response

    def fetch(self, path: str) -> bytes:
        """A file. Results call this, and they may outlive their client."""
        if not self._http.is_closed:
            return self.patiently(lambda: self.read("GET", path)).content
        with contextlib.closing(Connection(*self._given, self.reconnect_seconds)) as reopened:
            return reopened.fetch(path)

    def call(self, method: str, path: str, **arguments: Any) -> Json:
        response = self.read(method, path, **arguments)
        if response.status_code == 204:
            return {}
        try:
            answer: Json = response.json()
        except ValueError:
            raise self._foreign(response) from None
        return answer

    def call_patiently(self, method: str, path: str, deadline: float = math.inf, **arguments: Any) -> Json:
        return self.patiently(lambda: self.call(method, path, **arguments), deadline)

    def patiently(self, call: Callable[[], T], deadline: float = math.inf) -> T:
        """For calls that are safe to repeat. A service that was never reached is not waited for."""
        patience = Patience(self.reconnect_seconds, deadline)
        while True:
            try:
                return call()
            except UnavailableError as error:
                if not self._was_reached:
                    raise
                patience.pause_or_raise(error)

    def events(self, path: str, **params: Any) -> Iterator[tuple[str, bytes]]:
        """Each line of a stream of Server-Sent Events, with the name of its event."""
        # The service writes every two seconds, so a long silence is a dead connection.
        with self.stream("GET", path, params=params, timeout=httpx.Timeout(30, connect=10)) as response:
            name, pending = "", b""
            for chunk in response.iter_bytes():
                *lines, pending = (pending + chunk).split(b"\n")  # iter_lines also splits inside names
                for line in lines:
                    if line.startswith(b"event: "):
                        name = line.removeprefix(b"event: ").decode()
                    elif line.startswith(b"data: "):
                        yield name, line.removeprefix(b"data: ")
                    elif line.startswith(b":"):
                        yield "comment", line
        raise UnavailableError(f"{self.url} closed the stream early. Check that the service is running.")

    @contextlib.contextmanager
    def stream(self, method: str, path: str, **arguments: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, path, **arguments) as response:
                self._was_reached = True
                if not response.is_success:
                    response.read()
                    raise self._refusal(response)
                yield response
        except httpx.TransportError as error:
            self._was_reached |= isinstance(error, httpx.ReadError | httpx.RemoteProtocolError)
            raise UnavailableError(
                f"Cannot reach {self.url} ({error}). Start it with `romsieve serve`, or set ROMSIEVE_URL."
            ) from error

    def _refusal(self, response: httpx.Response) -> ServiceError:
        if not response.headers.get("content-type", "").startswith("application/problem+json"):
            return self._foreign(response)
        problem = response.json()
        detail = problem.get("detail", "")
        if response.status_code == 401:
            detail = f"{self.url} needs a valid API key. Set ROMSIEVE_API_KEY, or give Client an `api_key`."
        return error_for(detail, response.status_code, problem)

    def _foreign(self, response: httpx.Response) -> ServiceError:
        detail = f"{self.url} answered {response.status_code}, but not as romsieve does. Check the URL."
        return error_for(detail, response.status_code, {})
