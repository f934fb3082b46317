"""Every route and field has a description and an example, and the examples work."""

import json
import re
import subprocess

import jsonschema
import numpy as np
import pytest

from app.openapi.requests import BODIES, FORM_FIELDS, JOB_ID, MODEL_ID, ROM_ID, STUDY_ID
from core.specs.upload import UploadSpec
from tests.support import meshes, models

SHEET = {"sheet.inp": FORM_FIELDS["mesh"].encode()}
BINARY = ("application/octet-stream", "image/png", "image/svg+xml", "application/pdf")


@pytest.fixture(scope="module")
def document(service):
    return service.api.get("/openapi.json").json()


def operations(document):
    return [
        (method, path, about)
        for path, methods in document["paths"].items()
        for method, about in methods.items()
    ]


def examples_of(content):
    fields = content.get("schema", {}).get("properties", {})
    form = {name: field["examples"][0] for name, field in fields.items()}
    named = [example["value"] for example in content.get("examples", {}).values()]
    return named or [example for example in (content.get("example"), form) if example]


def check(value, schema, document):
    jsonschema.validate(value, {**schema, "components": document["components"]})


def test_every_field_has_a_description_and_an_example(document):
    for name, schema in document["components"]["schemas"].items():
        assert schema["description"], name
        for field, about in schema["properties"].items():
            assert about.get("description") and about.get("examples"), (name, field)


def test_every_route_has_a_description_and_examples(document):
    for _, path, about in operations(document):
        assert about["description"], path
        for parameter in about.get("parameters", ()):
            assert parameter["description"], (path, parameter["name"])
            check(parameter["schema"]["examples"][0], parameter["schema"], document)
        for message in (about.get("requestBody", {}), *about["responses"].values()):
            for media_type, content in message.get("content", {}).items():
                assert media_type in BINARY or examples_of(content), (path, media_type)
                for example in examples_of(content):
                    check(example, content.get("schema", {}), document)


@pytest.mark.slow
def test_the_examples_of_every_route_work_and_answers_look_as_shown(api, document):
    def examples(path):
        return examples_of(document["paths"][path]["post"]["requestBody"]["content"]["application/json"])

    first, learning, *_ = examples("/v1/simulations")
    linear = api.upload({"A.txt": b"-1", "B.txt": b"1"}, {"inputs": ["power"]})["id"]
    response_job = api.run({"problem": {"model": linear, "frequencies": [1, 2]}})["id"]
    ids = {
        MODEL_ID: linear,
        JOB_ID: api.run(first)["id"],
        ROM_ID: api.run(learning)["summary"]["learned_rom"],
        STUDY_ID: api.study(examples("/v1/studies")[0])["id"],
    }

    def real(example):
        return json.loads(re.sub("|".join(ids), lambda found: ids[found[0]], json.dumps(example)))

    for method, path, about in sorted(operations(document), key=lambda item: item[0] == "delete"):
        given = {"path": {}, "query": {}, "header": {}}
        for parameter in about.get("parameters", ()):
            value = real(parameter["schema"]["examples"][0])
            given[parameter["in"]][parameter["name"]] = value if isinstance(value, list) else str(value)
        if (method, path) == ("delete", "/v1/models/{model_id}"):
            given["path"]["model_id"] = api.upload({"A.txt": b"-1", "B.txt": b"1"})["id"]
        if path.endswith("/regions"):
            given["path"]["model_id"] = api.upload(SHEET, BODIES[UploadSpec]["Heat conduction, from a mesh"])[
                "id"
            ]
        if path.endswith(("/surface", ".vtu")):
            given["path"]["job_id"] = meshes.run_on_block(api, meshes.heat())["id"]
        if "/response" in path or "/rom" in path.removeprefix("/v1/roms"):
            given["path"]["job_id"] = response_job
        if "/modes" in path:
            block = meshes.run_on_block(api, meshes.heat())["model"]
            given["path"]["job_id"] = api.run({"problem": {"model": block, "modes": 2}})["id"]
        if path.endswith(("/fit", "/sensitivities", "/sensitivities.npz")):
            [fit] = (example for example in examples("/v1/simulations") if "fit" in example)
            given["path"]["job_id"] = api.run({**fit, "sensitivities": ["mu1"]})["id"]
        status = min(code for code in about["responses"] if code.isdigit())
        for number, body in enumerate(bodies(real(about))):
            headers = {
                name: f"{value}{path}{number}" if "key" in name else value
                for name, value in given["header"].items()
            }
            options = {"params": given["query"], "headers": headers, **body}
            response = api.request(method, path.format(**given["path"]), **options)
            assert response.status_code == int(status), (path, response.text)
            if response.content and response.headers["content-type"] == "application/json":
                shown = about["responses"][status]["content"]["application/json"]
                check(response.json(), shown["schema"], document)
                assert response.json().keys() == examples_of(shown)[0].keys(), path
            if status == "202":
                assert (
                    api.get(response.headers["location"], params={"wait": 60}).json()["status"] == "succeeded"
                )


def bodies(about):
    """httpx's arguments for each example."""
    found = []
    for media_type, content in about.get("requestBody", {}).get("content", {}).items():
        for example in examples_of(content):
            if media_type != "multipart/form-data":
                found.append({"json" if media_type == "application/json" else "content": example})
            elif "mesh" in example:
                found.append({"files": {"mesh": ("sheet.inp", example["mesh"])}})
            elif "file" in example:
                found.append({"files": {"file": example["file"]}})
            else:
                files = [
                    ("files", (f"{role}.txt", text))
                    for role, text in zip("AB", example["files"], strict=True)
                ]
                found.append({"files": files, "data": {"spec": example["spec"]}})
    return found or [{}]


@pytest.mark.parametrize("title", BODIES[UploadSpec])
def test_the_example_specs_upload_and_run(api, title):
    random = np.random.default_rng(0)
    shapes = {
        "heaters": (6, 1),
        "probes": (1, 6),
        "direct": (1, 1),
        "load": (6, 1),
        "x": (6, 1),
        "states": (6, 3),
    }
    variables = {name: random.random(shape) for name, shape in shapes.items()}
    variables |= {
        "mass": np.eye(6),
        "stiffness": -models.second_difference(6),
        "convection": 0.01 * np.eye(6, 36),
    }
    variables |= {"modes": np.eye(12, 3), "rotation": np.eye(12)}
    spec = BODIES[UploadSpec][title]
    used = {name: value for name, value in variables.items() if f'"{name}"' in json.dumps(spec)}
    model = api.upload(SHEET if "heat" in spec else {"model.mat": models.mat_bytes(used)}, spec)
    assert not any("Ignored" in note for note in model["notes"])
    api.run({"problem": {"model": model["id"], "inputs": [1], "time": {"step": 0.01, "steps": 20}}})


def test_the_upload_routes_curl_example_works(service, document, tmp_path):
    script = document["paths"]["/v1/models"]["post"]["description"].split("```")[1].removeprefix("sh")
    script = script.replace("localhost:8000", f"--noproxy '*' {service.url}")
    answer = json.loads(
        subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, check=True).stdout
    )
    assert (answer["description"], answer["size"]) == ("two tanks", 2)
