"""romsieve: reduced-order models that repair themselves while they run.

Programs may rely on the names exported here, the command line and the HTTP routes.
"""

from romsieve._errors import (
    AccessError,
    InvalidRequestError,
    JobFailedError,
    NotFoundError,
    ServiceError,
    UnavailableError,
)
from romsieve._result import Result
from romsieve.client import Client
from romsieve.plugin import ModelPlugin

__all__ = [
    "AccessError",
    "Client",
    "InvalidRequestError",
    "JobFailedError",
    "ModelPlugin",
    "NotFoundError",
    "Result",
    "ServiceError",
    "UnavailableError",
]
