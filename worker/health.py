"""A container's health check: exits with 0 if a worker on this host has a recent heartbeat."""

import socket
import sys

from worker.settings import Settings
from worker.store import Store
from worker.store.database import connect

if __name__ == "__main__":
    hosts = Store(connect(Settings.from_environment().redis_url)).operations.worker_hosts()
    sys.exit(0 if socket.gethostname() in hosts else "No worker on this host is alive.")
