"""What a request must pass before any of its body is read: Host, Origin, key and size."""

import asyncio
import base64
import contextlib
import hashlib
import hmac
import ipaddress
from collections.abc import Collection
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.web.problems import problem
from core import limits
from worker.settings import MIB, Settings
from worker.store.keys import ANONYMOUS

UMBRIDGE = "/umbridge"
# The health checks, and static pages: a browser cannot send a key with those, and they hold no data.
_OPEN_PATHS = ("/healthz", "/readyz", "/", "/docs", "/openapi.json")
_OPEN_PREFIXES = ("/static/", "/static-offline-docs/")
_SKIPPING_SECONDS = 1.0  # for dropping a refused body, so that its sender can still read the refusal


def owner_of(key: bytes) -> str:
    """A name for the key that does not reveal it."""
    return hashlib.sha256(key).hexdigest()[:24]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _key(authorization: str, allow_basic: bool) -> bytes:
    """UM-Bridge's Python client sets no header, but sends a URL's user and password as Basic credentials."""
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "basic" and allow_basic:
        with contextlib.suppress(ValueError):
            user, _, password = base64.b64decode(credentials).partition(b":")
            return password or user
    return credentials.strip().encode("latin-1") if scheme.lower() == "bearer" else b""


async def _skip_a_small_body(headers: Headers, receive: Receive) -> None:
    """A proxy that is still sending when the connection closes would answer 502 in place of the refusal."""
    if "expect" in headers or not 0 < int(headers.get("content-length", 0)) <= MIB:
        return
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_SKIPPING_SECONDS):
            while (await receive()).get("more_body"):
                pass


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings, umbridge_paths: Collection[str]) -> None:
        self._app, self._settings, self._umbridge_paths = app, settings, umbridge_paths
        self._digests = [hashlib.sha256(key.encode()).digest() for key in settings.api_keys]
        self._allowed_hosts = {host.lower() for host in settings.allowed_hosts}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers, path = Headers(scope=scope), scope["path"]
        is_umbridge = path.startswith(UMBRIDGE + "/") or path in self._umbridge_paths
        owner = self._owner(_key(headers.get("authorization", ""), allow_basic=is_umbridge))
        limit = {"/v1/models": self._settings.max_upload_mb * MIB, "/v1/tables": limits.TABLE_BYTES}.get(
            path, limits.JSON_BYTES
        )
        too_large = (
            f"The request is larger than the limit of {limit / MIB:g} MB. Compress or thin out what you send."
        )
        refusal = self._refuse_browser_attacks(headers)
        if not refusal and owner is None and path not in _OPEN_PATHS and not path.startswith(_OPEN_PREFIXES):
            detail = "Send a valid API key, in the header Authorization: Bearer KEY."
            detail += " Or put it in the URL: http://:KEY@HOST/umbridge." if is_umbridge else ""
            refusal = problem(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})
        if not refusal and int(headers.get("content-length", 0)) > limit:
            refusal = problem(413, "too_large", too_large)
        if refusal:
            await _skip_a_small_body(headers, receive)
            return await refusal(scope, receive, send)
        received = 0

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise HTTPException(413, too_large)
            return message

        scope.setdefault("state", {})["owner"] = owner
        return await self._app(scope, counted, send)

    def _owner(self, key: bytes) -> str | None:
        """Digests make the comparison blind to length too."""
        if not self._digests:
            return ANONYMOUS
        digest = hashlib.sha256(key).digest()
        matches = sum(hmac.compare_digest(digest, known) for known in self._digests)
        return owner_of(key) if matches else None

    def _refuse_browser_attacks(self, headers: Headers) -> Response | None:
        """A web page reaches loopback by DNS rebinding, which Host shows, or directly, as Origin shows."""
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        try:
            target, page = urlsplit(f"//{host}"), urlsplit((origin or "").lower())
            name, has_port = target.hostname or "", target.port is not None
        except ValueError:
            return problem(400, "bad_host", "The Host or Origin header is malformed. Correct it.")
        allowed = is_loopback(name) or bool({name, "*"} & self._allowed_hosts)
        if not allowed and not is_loopback(self._settings.host):
            # Rebinding needs a name, and gains nothing without a key.
            allowed = _is_address(name) or (bool(self._digests) and not self._allowed_hosts)
        if not allowed:
            return problem(
                403, "bad_host", "This Host is not allowed. Add its name to ROMSIEVE_ALLOWED_HOSTS."
            )
        # A proxy may drop the port. That is trusted for a listed name, or where a page would need a key.
        ports_differ = has_port or not (self._digests or {name, "*"} & self._allowed_hosts)
        if origin is not None and page.netloc != host and (ports_differ or page.hostname != name):
            return problem(
                403, "bad_origin", "Requests from other sites' pages are refused. Call the API directly."
            )
        return None
