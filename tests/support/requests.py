"""Requests and files that several tests of the service use."""

from pathlib import Path

from tests.support import models, reference

ROOT = Path(__file__).parents[2]
ENDLESS = {"problem": {"model": "fitzhugh_nagumo", "time": {"steps": 10**6}}}
FAILS_AT_STEP_31 = {"problem": {"model": "transmission_line", "inputs": ["sqrt(0.305 - t)"]}}
HEAT = {"heat.mat": models.mat_bytes(models.heat())}
HEAT_TIME = {"step": 0.01, "steps": 300}
HEAT_INPUTS = ["1.5 - t/2", "t"]
HEAT_TABLE = "Run 12\r\nTime;right;left\r\n0;0;1,5\r\n3;3;0\r\n".encode("utf-16")  # the same inputs
HEAT_OUTPUTS = reference.backward_euler(
    **models.heat(), inputs=lambda t: [1.5 - t / 2, t], dt=0.01, steps=300
)
PNG = b"\x89PNG\r\n\x1a\n"


def short(steps=20, **more):
    return {"problem": {"model": "transmission_line", "time": {"steps": steps}}, **more}
