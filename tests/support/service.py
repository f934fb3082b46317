"""A real service for tests and benchmarks: `romsieve serve`, with its Valkey and workers, over HTTP."""

import contextlib
import io
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx
import numpy as np
import psutil
import redis

from worker.store import Store
from worker.store.database import connect

ROMSIEVE = str(Path(sys.executable).with_name("romsieve"))


def until(condition, seconds=60, pause=0.02):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(pause)
    return value


def clean_environment(**more):
    return {**{k: v for k, v in os.environ.items() if not k.startswith("ROMSIEVE_")}, **more}


class Api(httpx.Client):
    def __init__(self, url, key=None, **options):
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        super().__init__(base_url=url, headers=headers, timeout=900, trust_env=False, **options)

    def submit(self, body, path="simulations"):
        response = self.post(f"/v1/{path}", json=body)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def job(self, job_id, wait=0, path="simulations"):
        response = self.get(f"/v1/{path}/{job_id}", params={"wait": wait})
        assert response.status_code == 200, response.text
        return response.json()

    def run(self, body, status="succeeded"):
        job = self.job(self.submit(body), wait=600)
        assert job["status"] == status, job["error"]
        return job

    def study(self, body):
        return self.job(self.submit(body, "studies"), wait=800, path="studies")

    def steps(self, job_id):
        steps = []
        while page := self.get(f"/v1/simulations/{job_id}/steps?after={len(steps)}").json()["steps"]:
            steps += page
        return steps

    def outputs(self, job_id):
        return np.array([list(step["outputs"].values()) for step in self.steps(job_id)])

    def states(self, job_id):
        return np.load(io.BytesIO(self.get(f"/v1/simulations/{job_id}/states.npy").content))

    def events(self, job_id, **headers):
        """(event, id, data) triples, as they arrive."""
        with self.stream("GET", f"/v1/simulations/{job_id}/events", headers=headers) as response:
            assert response.status_code == 200
            fields = {}
            for line in response.iter_lines():
                if line:
                    name, _, value = line.partition(": ")
                    fields[name] = value
                    continue
                if "event" in fields:
                    yield fields["event"], fields.get("id"), json.loads(fields["data"])
                fields = {}

    def try_upload(self, files, spec=None):
        parts = [("files", item) for item in files.items()]
        return self.post("/v1/models", files=parts, data={"spec": json.dumps(spec)} if spec else None)

    def upload(self, files, spec=None):
        response = self.try_upload(files, spec)
        assert response.status_code == 201, response.text
        return response.json()


class Service:
    def __init__(self, folder, *options, command=(ROMSIEVE,), key=None, cwd=None, **environment):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._command = [*command, "serve", "--port", "0", "--data-dir", str(self.folder / "data"), *options]
        self._environment, self._key, self._cwd = clean_environment(**environment), key, cwd or self.folder
        self._log = self.folder / "service.log"

    def __enter__(self):
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                self._command, stdout=log, stderr=log, env=self._environment, cwd=self._cwd
            )
        try:
            until(lambda: "is ready at" in self.log or self.process.poll() is not None)
            assert self.process.poll() is None, self.log
        except BaseException:
            self.process.kill()
            raise
        self.url = re.search(r"ready at (\S+)", self.log)[1]
        self.api = Api(self.url, self._key)
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self, how=signal.SIGTERM):
        self.api.close()
        self.process.send_signal(how)
        return self.process.wait(60)

    @property
    def log(self):
        return self._log.read_text()

    def redis(self):
        return redis.Redis(unix_socket_path=str(self.folder / "data" / "valkey.sock"), protocol=2)

    def store(self):
        return Store(connect(f"unix://{self.folder}/data/valkey.sock"))

    def children(self, kind):
        """The launcher's `worker`, `app` or `valkey` processes."""
        found = []
        for child in psutil.Process(self.process.pid).children():
            with contextlib.suppress(psutil.Error):
                words = child.cmdline()
                if words and (kind in words or kind in Path(words[0].split()[0]).name):
                    found.append(child)
        return found

    def horses(self):
        found = []
        for worker in self.children("worker"):
            with contextlib.suppress(psutil.Error):
                found += [horse for horse in worker.children() if horse.status() != psutil.STATUS_ZOMBIE]
        return found

    def horse_of(self, job_id):
        """The process that runs the job, or ran it last; None if it is gone."""
        pid = int(until(lambda: self.redis().hget(f"romsieve:job:{job_id}", "pid")))
        return next((horse for horse in self.horses() if horse.pid == pid), None)


def is_idle(process):
    try:
        return process is None or process.cpu_percent(0.2) < 10
    except psutil.NoSuchProcess:
        return True


def gone(processes):
    def is_gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, processes))
