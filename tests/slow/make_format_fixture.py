"""Records the current storage format: `python -m tests.slow.make_format_fixture`.

Run it once for each new format version. The fixture of a released version is never made again.
"""

import base64
import gzip
import json
import tempfile
from pathlib import Path

import numpy as np

from core.packing import FORMAT_VERSION
from tests.support import models
from tests.support.service import Service


def rebuilding_commands(redis):
    for key in sorted(redis.keys("romsieve:*")):
        match redis.type(key):
            case b"string":
                yield b"SET", key, redis.get(key)
            case b"hash":
                yield from ((b"HSET", key, *pair) for pair in redis.hgetall(key).items())
            case b"set":
                yield b"SADD", key, *redis.smembers(key)
            case b"zset":
                for member, score in redis.zrange(key, 0, -1, withscores=True):
                    yield b"ZADD", key, repr(score).encode(), member
            case b"stream":
                for entry, fields in redis.xrange(key):
                    yield b"XADD", key, entry, *(item for pair in fields.items() for item in pair)


def encoded(content):
    return base64.b64encode(content).decode()


def main():
    folder, fixture = tempfile.mkdtemp(), {"json": {}, "files": {}, "requests": []}
    terms = {"terms": [{"expression": "-X*z^3", "arguments": {"z": "identity", "X": "X"}}], "grid": [1030]}
    with Service(folder, "--workers", "1") as service:
        api, paths = service.api, []
        for variables, spec in (
            (models.heat(20), None),
            ({**models.heat(1030), "X": np.full(1030, 1e-3)}, terms),
        ):
            model = api.upload({"model.mat": models.mat_bytes(variables)}, spec)["id"]
            problem = {"model": model, "inputs": [1, "t"], "time": {"step": 0.01, "steps": 4}}
            request = {"problem": problem, "tolerance": {"relative": 1e-5}}
            job = api.run(
                {**request, "training": {"runs": [{"steps": 2}]}, "learn": True, "store_states": not spec}
            )
            rom = job["summary"]["learned_rom"]
            paths += [
                f"models/{model}",
                f"roms/{rom}",
                f"simulations/{job['id']}",
                f"simulations/{job['id']}/steps",
            ]
            for name in ("steps.csv", "states.npy")[: 1 if spec else 2]:
                path = f"/v1/simulations/{job['id']}/{name}"
                fixture["files"][path] = encoded(api.get(path).content)
            for strategy in ("auto", "fixed"):
                later = {**request, "rom": rom, "adaptation": {"strategy": strategy}}
                fixture["requests"].append([later, api.outputs(job["id"]).tolist()])
        base = {"problem": {"model": "transmission_line", "resolution": 10, "time": {"steps": 5}}}
        paths.append(
            "studies/" + api.study({"base": base, "vary": {"tolerance.residual": [1e-3, 1e-30]}})["id"]
        )
        fixture["json"] = {f"/v1/{path}": api.get(f"/v1/{path}").json() for path in paths}
    with Service(folder, "--workers", "0") as service:
        fixture["interrupted"] = service.api.submit(base)
        fixture["commands"] = [
            list(map(encoded, command)) for command in rebuilding_commands(service.redis())
        ]
    target = Path(__file__).with_name(f"format-{FORMAT_VERSION}.json.gz")
    target.write_bytes(gzip.compress(json.dumps(fixture).encode(), mtime=0))


if __name__ == "__main__":
    main()
