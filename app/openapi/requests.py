"""Examples of what can be sent. Between them they use every field, and a test runs each."""

from typing import Any

from pydantic import BaseModel

from core.specs.simulation import SimulationRequest
from core.specs.study import StudyRequest
from core.specs.umbridge import (
    UmBridgeConfig,
    UmBridgeGradient,
    UmBridgeJacobian,
    UmBridgeName,
    UmBridgePoint,
)
from core.specs.upload import UploadSpec

JOB_ID, STUDY_ID = "job-3f9c1a7e5b2d48c6a0e1f274", "study-8d20b6c47e1a93f5c2d7e601"
ROM_ID, MODEL_ID = "rom-b41e07a9c3d65f28e9a0c713", "model-5a7c90e2f1b8d346c0a9e5b2"

_TINY = {"model": "transmission_line", "resolution": 4, "time": {"end": 0.5, "steps": 50}}
_SHORT = {"problem": {"time": {"steps": 3}}}
_POINT = {"name": "burgers", "config": _SHORT, "input": [[4.5, 0.025]]}

_SIMULATIONS = {
    "The paper's FitzHugh-Nagumo run": {
        "problem": {"model": "fitzhugh_nagumo"},
        "compare": True,
        "store_states": True,
        "label": "Neuron, as published",
    },
    "Train at one radius, run at another, and keep what is learned": {
        "problem": {
            "model": "reaction_diffusion",
            "resolution": 32,
            "parameters": {"radius": 0.3},
            "time": {"step": 0.01, "steps": 200, "scheme": "bdf2"},
        },
        "training": {
            "runs": [{"parameters": {"radius": 0.28}, "step": 0.01, "steps": 100}],
            "basis_size": 40,
        },
        "tolerance": {"relative": 0.01, "scale_aware": True},
        "adaptation": {"strategy": "auto", "hyper_reduction": True},
        "learn": True,
    },
    "Outputs within 1 % of their swing, whatever ran before": {
        "problem": {"model": "reaction_diffusion", "resolution": 32, "time": {"steps": 100}},
        "tolerance": {"output": 0.01, "absolute": {"centre": 0.001}},
        "adaptation": {"verify": True},
        "reuse": False,
    },
    "Start from a learned ROM (put in its id)": {
        "problem": {"model": "reaction_diffusion", "parameters": {"radius": 0.29}},
        "rom": ROM_ID,
    },
    "Go on from the end of an earlier job (put in its id)": {
        "problem": {"model": "fitzhugh_nagumo", "start_from": JOB_ID, "time": {"steps": 50}},
    },
    "Adaptive steps, which find a short pulse in a long run": {
        "problem": {**_TINY, "inputs": ["pulse(t, 500, 500.1)"], "time": {"end": 1000, "adaptive": True}},
    },
    "An adaptive job's request again, whose steps are then chosen anew": {
        "problem": {
            **_TINY,
            "time": {
                "end": 0.5,
                "adaptive": True,
                "steps": 70,
                "stretches": {
                    "times": [0, 0.1, 0.5],
                    "steps": [30, 40],
                    "restarts": [0],
                    "instead_of_even": False,
                },
            },
        },
    },
    "Start from the steady state": {
        "problem": {**_TINY, "inputs": ["1 - t"], "initial_state": "steady"},
    },
    "A thermostat, which reads an output at each step": {
        "problem": {
            **_TINY,
            "inputs": [
                {"thermostat": {"output": "v1", "on_below": 0.004, "off_above": 0.005, "on": 1, "off": 0}}
            ],
        },
    },
    "A PID controller, whose target is a table that holds its values": {
        "problem": {
            **_TINY,
            "inputs": [
                {
                    "pid": {
                        "output": "v1",
                        "target": {"times": [0, 0.25], "values": [0.004, 0.002], "hold": True},
                        "p": 20,
                        "i": 2000,
                        "d": 0.01,
                        "low": 0,
                        "high": 1,
                    }
                }
            ],
        },
    },
    "Sieving, with a table as the input": {
        "problem": {"model": "transmission_line", "inputs": [{"times": [0, 5, 10], "values": [0, 1, 0.5]}]},
        "training": {
            "runs": [{"inputs": ["1 - t/50"], "steps": 200}],
            "energy": 0.9999,
            "tree": {"leaves": "wavelet", "wavelet": "haar", "children": 4},
        },
        "tolerance": {"residual": 0.001},
        "adaptation": {"strategy": "sieve", "output": "v1", "max_dimension": 20},
    },
    "Your own snapshots and tree": {
        "problem": _TINY,
        "training": {
            "snapshots": [[4, 2, 1, 0], [1, 1, 1, 1]],
            "basis_size": 2,
            "tree": {"leaves": "kronecker", "method": "sets", "sets": [[0, 1], [2, 3]]},
        },
    },
    "Sensitivities to two parameters": {
        "problem": {"model": "burgers", "time": {"steps": 20}},
        "sensitivities": ["mu1", "mu2"],
    },
    "A parameter fitted to measurements with a gap": {
        "problem": {"model": "burgers", "time": {"steps": 20}},
        "fit": {
            "parameters": {"mu1": {"low": 1, "high": 10, "log": True}},
            "measured": {"mean": {"times": [0.2, 0.4, 0.6, 0.8], "values": [1.03, 1.06, None, 1.12]}},
            "weights": {"mean": 100},
        },
    },
    "The slowest modes": {"problem": {"model": "transmission_line", "modes": 8}},
    "The frequency response of a linear upload (put in its id)": {
        "problem": {"model": MODEL_ID, "frequencies": {"start": 0.01, "end": 100, "points": 400}},
    },
    "A classical ROM on your own basis": {
        "problem": _TINY,
        "training": {"basis": [[1, 0, 0, 0], [0, 1, 1, 1]]},
        "adaptation": {"strategy": "fixed"},
    },
}
_STUDIES = {
    "A grid of tolerances and leaf bases": {
        "base": {"problem": {"model": "transmission_line", "time": {"steps": 300}}},
        "vary": {"tolerance.residual": [0.01, 0.001, 0.0001], "training.tree.leaves": ["dct", "kronecker"]},
    },
    "A chain of parameter points, each learning from those before": {
        "base": {"problem": {"model": "burgers", "time": {"steps": 100}}},
        "vary": [{"problem.parameters.mu1": 3.5}, {"problem.parameters.mu1": 4.0}],
        "chain": True,
        "error": "output_error",
    },
    "A sample of a parameter's range": {
        "base": {"problem": {"model": "burgers", "time": {"steps": 20}}},
        "sample": {"runs": 3, "seed": 1, "ranges": {"problem.parameters.mu1": {"low": 3, "high": 4}}},
        "label": "Inflow",
    },
}
_UPLOAD_SPECS = {
    "A structure, from its exported M and K": {
        "M": "mass",
        "K": "stiffness",
        "symmetric": ["K", "M"],
        "fixed": [{"row": "1-2", "value": 0.001}],
        "loads": {"tip force": {"row": 6}},
        "rayleigh": {"ratio": 0.02, "frequencies": [10, 200]},
    },
    "First order, with a parameter and a cubic sink": {
        "name": "plate",
        "parameters": {"k": 1.0},
        "E": "mass",
        "B": "heaters",
        "C": "probes",
        "D": "direct",
        "c": "load",
        "H": "convection",
        "A": [{"matrix": "stiffness", "coefficient": "-k"}],
        "terms": [
            {"matrix": "mass", "expression": "-X*z^3", "arguments": {"z": "identity"}, "vectors": {"X": "x"}}
        ],
        "initial_state": 0.5,
        "inputs": ["power"],
        "outputs": ["probe"],
        "fields": {"temperature": 6},
        "grid": [2, 3],
        "snapshots": "states",
    },
    "Conduction with a data sheet and a wall temperature": {
        "tables": {"c": {"at": [300, 500], "values": [712, 832]}},
        "E": None,
        "A": [{"matrix": "stiffness", "coefficient": "-1"}],
        "terms": [
            {
                "matrix": "mass",
                "expression": "integral(c(T), 300, T)",
                "arguments": {"T": "identity"},
                "storage": True,
            }
        ],
        "fixed": [{"row": 1, "value": {"input": "wall"}}],
        "initial_state": 300,
    },
    "Second order, with your own basis": {
        "M": "mass",
        "K": "stiffness",
        "B": "heaters",
        "C_velocity": "probes",
        "damping": [{"matrix": "stiffness", "coefficient": 0.01}],
        "initial_velocity": 1,
        "basis": "modes",
        "leaves": "rotation",
    },
    "Heat conduction, from a mesh": {
        "mesh": "sheet.inp",
        "initial_state": 300,
        "heat": {
            "length_unit": "mm",
            "thickness": 0.002,
            "materials": {
                "paraffin": {
                    "on": "wax",
                    "conductivity": "0.2*300/T",
                    "density": 800,
                    "specific_heat": 2000,
                    "latent_heat": {"value": 2e5, "from": 328, "to": 332},
                }
            },
            "sources": {"power": "wax"},
            "convection": [{"on": "outside", "coefficient": 10, "ambient": 300}],
            "radiation": [{"on": "outside", "emissivity": 0.9, "ambient": 300}],
            "temperatures": [{"on": {"box": [[0, 0], [0, 10]]}, "value": 300}],
            "probes": {
                "hottest": {"max": "wax"},
                "coldest": {"min": "all"},
                "rim": {"mean": "outside"},
                "sensor": {"point": [5, 2]},
            },
        },
    },
}
BODIES: dict[type[BaseModel], dict[str, Any]] = {
    SimulationRequest: _SIMULATIONS,
    StudyRequest: _STUDIES,
    UploadSpec: _UPLOAD_SPECS,
    UmBridgeName: {"Burgers": {"name": "burgers"}},
    UmBridgeConfig: {"Three steps": {"name": "burgers", "config": _SHORT}},
    UmBridgePoint: {"Three steps": _POINT},
    UmBridgeGradient: {
        "Of the mean at the last step": {**_POINT, "outWrt": 0, "inWrt": 0, "sens": [0, 0, 1]}
    },
    UmBridgeJacobian: {"Of the mean, by mu1": {**_POINT, "outWrt": 0, "inWrt": 0, "vec": [1, 0]}},
}
PARAMETERS = {
    "job_id": JOB_ID,
    "study_id": STUDY_ID,
    "rom_id": ROM_ID,
    "model_id": "burgers",
    "status": "succeeded",
    "limit": 20,
    "cursor": "1900000000.0",
    "brief": True,
    "arrays": False,
    "reuse": True,
    "wait": 60,
    "after": 990,
    "last-event-id": 990,
    "idempotency-key": "sweep-7-point-12",
    "full_outputs": True,
    "errors": True,
    "checked": True,
    "step": 1,
    "points": 256,
    "time_column": "1",
    "time_unit": "s",
    "time_origin": "first",
    "time_zone": "Europe/Berlin",
    "date_order": "dmy",
    "inputs_origin": "0",
    "column": ["current=2"],
    "mode": 1,
    "geometry": True,
    "output": "v1",
    "input": "power",
    "basis": True,
    "figure": "last",
    "parameter": "mu1",
    "show": "run",
    "measured": False,
    "order": 1,
    "fmu": False,
    "format": "png",
    "decimal": ".",
    "model": "transmission_line",
}
TABLE = "time,current\n0,0\n5,1\n10,0.5\n"
FORM_FIELDS = {
    "files": ["-1 0\n1 -2\n", "1\n0\n"],
    "spec": '{"name": "my model"}',
    "file": TABLE,
    "mesh": "*NODE\n1, 0, 0\n2, 10, 0\n3, 0, 10\n*ELEMENT, TYPE=DC2D3, ELSET=wax\n1, 1, 2, 3\n",
}
