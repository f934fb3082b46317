"""romsieve: reduced-order models that repair themselves while they run.

Programs may rely on the names exported here, the command line and the HTTP routes.
"""

from romsieve.client import Client, ServiceError
from romsieve.plugin import ModelPlugin

__all__ = ["Client", "ModelPlugin", "ServiceError"]
