"""The API process. It serves the listening socket whose descriptor the launcher passes to it."""

import gc
import socket
import sys
from types import FrameType

import uvicorn

from app.factory import create_app
from core.models import catalog
from worker import logs
from worker.settings import Settings

# A light request changes threads dozens of times, and waits this long each time while a heavy one computes.
_SWITCH_SECONDS = 0.001


def main() -> None:
    logs.configure()
    app = create_app(Settings.from_environment())
    for name in catalog.names():
        catalog.describe(name)
    gc.freeze()  # keeps full collections, which stall every request, short
    sys.setswitchinterval(_SWITCH_SECONDS)

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            app.state.changes.close()
            super().handle_exit(sig, frame)

    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        loop="asyncio",
        timeout_keep_alive=75,
        timeout_graceful_shutdown=2,
    )
    Server(config).run([socket.socket(fileno=int(sys.argv[1]))])


if __name__ == "__main__":
    main()
