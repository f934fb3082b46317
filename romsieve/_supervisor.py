"""Starts child processes, restarts those that die, and stops them all in order."""

import logging
import os
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from worker.processes import die_with_parent

_RESTART_SECONDS = 1.0  # between two starts of one child
_STOP_SECONDS = 15.0  # longer than a worker takes to hand its job back, shorter than compose waits
log = logging.getLogger("romsieve")


@dataclass
class Child:
    name: str
    command: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict)
    descriptors: Sequence[int] = ()
    once: bool = False  # not restarted
    process: subprocess.Popen[bytes] | None = None
    started: float = 0.0

    def start(self) -> None:
        parent, self.started = os.getpid(), time.monotonic()
        self.process = subprocess.Popen(
            self.command,
            env={**os.environ, **self.environment},
            stdin=subprocess.DEVNULL,
            pass_fds=self.descriptors,
            start_new_session=True,  # Ctrl-C reaches only the launcher, which knows the order to stop in
            preexec_fn=lambda: die_with_parent(parent, signal.SIGTERM),
        )

    @property
    def alive(self) -> bool:
        return self.process is not None and self.process.poll() is None


class Supervisor:
    """Children are added in groups, and the groups are stopped from last to first."""

    def __init__(self, chore: Callable[[], None] = lambda: None) -> None:
        self._chore = chore
        self._groups: list[Sequence[Child]] = []
        self.stopping = False

    def __enter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:  # nohup stays nohup
                signal.signal(number, lambda *_: setattr(self, "stopping", True))
        return self

    def __exit__(self, *_: object) -> None:
        for group in reversed(self._groups):
            processes = [child.process for child in group if child.process]
            for process in processes:
                process.terminate()
            deadline = time.monotonic() + _STOP_SECONDS
            for process in processes:
                try:
                    process.wait(max(0.0, deadline - time.monotonic()))
                except subprocess.TimeoutExpired:
                    process.kill()
                    process.wait()

    def add(self, *children: Child) -> None:
        self._groups.append(children)
        for child in children:
            child.start()

    def tend(self) -> None:
        """One round of restarts, the chore, and a short sleep."""
        self._chore()
        for child in (child for group in self._groups for child in group if not child.once):
            if not child.alive and time.monotonic() > child.started + _RESTART_SECONDS and not self.stopping:
                assert child.process is not None
                log.warning(
                    "The %s exited with status %s; restarting it", child.name, child.process.returncode
                )
                child.start()
        time.sleep(0.1)
