"""What the client raises."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from romsieve._result import Result


class ServiceError(Exception):
    """The base of all the client's errors.

    `detail` names the cause and the cure. `status` is the HTTP status and `code` the service's name for
    the cause; each is None where there is none.
    """

    def __init__(self, detail: str, status: int | None = None, code: str | None = None) -> None:
        super().__init__(detail)
        self.detail, self.status, self.code = detail, status, code


class InvalidRequestError(ServiceError):
    """The request or the upload has to change. Nothing was queued or stored.

    For an upload of a mesh alone, `regions` has the mesh's regions, and `spec` a spec to start from.
    """

    regions: list[dict[str, Any]] | None = None
    spec: dict[str, Any] | None = None


class AccessError(ServiceError):
    """The key is missing or wrong, or the host name is not allowed."""


class NotFoundError(ServiceError):
    """There is no such job, study, model or ROM under this key."""


class UnavailableError(ServiceError):
    """The service cannot be reached, or is full. The same call may succeed later."""


class JobFailedError(ServiceError):
    """The job failed or was cancelled. `result` has the job, and the steps before that."""

    result: "Result"


def error_for(detail: str, status: int, problem: dict[str, Any]) -> ServiceError:
    kinds = {
        InvalidRequestError: (400, 409, 413, 422),
        AccessError: (401, 403),
        NotFoundError: (404,),
        UnavailableError: (429, 502, 503, 504),
    }
    kind = next((kind for kind, statuses in kinds.items() if status in statuses), ServiceError)
    error = kind(detail, status, problem.get("code"))
    if isinstance(error, InvalidRequestError):
        error.regions, error.spec = problem.get("regions"), problem.get("spec")
    return error
