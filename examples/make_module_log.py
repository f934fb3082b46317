"""Writes module-log.csv, the tutorial's stand-in for a measurement: the full model with h = 40, plus noise.

Start the service first.
"""

from pathlib import Path

import numpy as np

from romsieve import Client

FOLDER = Path(__file__).parent
NOISE = 0.1  # K, about that of a thermocouple

if __name__ == "__main__":
    client = Client()
    problem = {
        "model": client.upload(FOLDER / "module")["id"],
        "parameters": {"h": 40},
        "inputs": ["60*sin(pi*t/300)^2"],
        "time": {"end": 300, "step": 0.25, "scheme": "bdf2"},
    }
    run = client.run({"problem": problem, "adaptation": {"strategy": "full"}})
    times = np.arange(5, 301, 5)
    readings = np.interp(times, run.time, run.outputs["sensor"])
    readings += np.random.default_rng(0).normal(0, NOISE, times.size)
    rows = np.column_stack([times, readings])
    np.savetxt(FOLDER / "module-log.csv", rows, "%d,%.2f", header="time,sensor", comments="")
