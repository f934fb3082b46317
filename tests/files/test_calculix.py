"""What the real CalculiX exports, against what it solves."""

import gzip

import numpy as np
import pytest

from core.specs.upload import UploadSpec
from core.uploads.upload import build
from tests.core.test_modes import modes
from tests.support import decks
from tests.support.local import model_of, read

HEAT = "*HEAT TRANSFER,SOLVER=MATRIXSTORAGE"
STRUCTURE = "*FREQUENCY,SOLVER=MATRIXSTORAGE"
COLD_ROOT = "*INITIAL CONDITIONS,TYPE=TEMPERATURE\nALL,0\n*BOUNDARY\nROOT,11,11,0\n"
CLAMPED = "*BOUNDARY\nROOT,1,6\n"
EVEN_FILM = "\n*FILM\nE,F1,0,1000\nE,F2,0,1000"


def at(nodes, dof):
    place = {"node": nodes, "dof": dof}
    return {"loads": {"load": place}, "probes": {"tip": place}}


@pytest.mark.parametrize(
    ("kind", "increment", "film", "suffixes", "is_doubted"),
    [
        ("C3D8", "", "", "", False),
        ("C3D8", "\n1e30,1e30", "", "", False),
        ("C3D8", "", "\n*FILM\n5,F4,0,1000", "", False),
        ("C3D8", "\n0.3,10", "", "", True),
        ("C3D8", ", direct\n** a comment\n 3.D-1, 10", "", "inp", False),
        ("C3D8", "", EVEN_FILM, "", True),
        ("C3D8", "\n1e30,1e30", EVEN_FILM, "inp", False),
        ("S4", "", "", "inp", False),
        ("B31", "", "", "", False),
        ("B32R", "", "", "", False),
    ],
)
def test_a_heat_export_warms_as_in_calculix(bench, tmp_path, kind, increment, film, suffixes, is_doubted):
    deck, tip = decks.strip(kind, 0.02)
    step = f"*HEAT TRANSFER,DIRECT\n20,400{film}\n*CFLUX\nTIP,11,0.25\n*NODE PRINT,NSET=TIP\nNT"
    true = decks.printed(decks.run(tmp_path, deck + COLD_ROOT, step)).reshape(20, -1).mean(axis=1)
    files = decks.only(
        decks.run(tmp_path, deck + COLD_ROOT, HEAT + increment + film), f"con sph dof {suffixes}"
    )
    assert ["increment" in w for w in model_of(read(files), at(tip, 11))[1].warnings] == [True] * is_doubted
    time = {"step": 20, "steps": 20, "scheme": "backward_euler"}
    found = bench.run(
        bench.add(read(files), at(tip, 11)), time, {"inputs": [0.25]}, adaptation={"strategy": "full"}
    )
    np.testing.assert_allclose(found.outputs[:, 0], true, rtol=1e-5)


def test_a_quadratic_shells_corner_is_as_warm_as_in_calculix(bench, tmp_path):
    deck, tip = decks.strip("S8", 0.02)
    step = f"*HEAT TRANSFER,STEADY STATE\n*CFLUX\n{tip[-1]},11,1\n*NODE PRINT,NSET=TIP\nNT"
    true = decks.printed(decks.run(tmp_path, deck + COLD_ROOT, step))[-1]
    files = decks.only(decks.run(tmp_path, deck + COLD_ROOT, HEAT), "con sph dof")
    found = bench.run(bench.add(read(files), at(tip[-1], 11)), {"scheme": "steady"}, {"inputs": [1]})
    np.testing.assert_allclose(found.outputs[0], true, rtol=1e-5)


def test_a_heat_export_that_may_mislead_is_doubted(tmp_path):
    deck, tip = decks.strip("C3D8", 0.02)

    def warnings(step, suffixes, spec=None, other=None):
        files = decks.only(decks.run(tmp_path, deck + COLD_ROOT, step), suffixes) | (other or {})
        return " ".join(model_of(read(files), at(tip, 11) | (spec or {}))[1].warnings)

    steady = {"K": "job.con", "M": None}
    assert "Add the .sph" in warnings(HEAT, "con dof", steady)
    assert "Add the .sph" not in warnings(f"{HEAT},STEADY STATE", "con dof", steady)
    assert "few digits" in warnings(f"{HEAT},DIRECT\n1e-10,1e-9", "con sph dof inp")
    assert "not certain" in warnings(f"{HEAT}\n7,7", "con sph dof", other={"job.inp": f"{HEAT}\n".encode()})


@pytest.mark.parametrize(
    ("conductivity", "cards", "lost"),
    [
        ("50", "*BOUNDARY\n5,11,11,0.\n*FILM\n5,F4,0.0,1000", None),
        ("50", "*boundary\n6,11,11,0\n5, 11, 11, 20.", "temperatures held"),
        ("50", "*FILM\n5,F4,0.5,1000", "films with sinks"),
        ("50,0\n25,100", "** no more", "depend on the temperature"),
    ],
)
def test_what_a_heat_export_has_lost_of_its_deck_is_warned_of(tmp_path, conductivity, cards, lost):
    deck, tip = decks.strip("C3D8", 0.02)
    deck = deck.replace("*CONDUCTIVITY\n50", f"*CONDUCTIVITY\n{conductivity}") + COLD_ROOT
    files = decks.only(decks.run(tmp_path, deck, f"{HEAT}\n{cards}"), "con sph dof inp")
    assert [lost in w for w in model_of(read(files), at(tip, 11))[1].warnings] == [True] * bool(lost)


def test_an_axisymmetric_export_is_doubted_and_holds_for_its_share_of_the_load(bench, tmp_path):
    deck, tip = decks.strip("S4", 0.1)
    deck = deck.replace("=S4", "=CAX4").replace("*SHELL", "*SOLID") + "*BOUNDARY\nROOT,1,2\n"
    true = decks.printed(
        decks.run(tmp_path, deck, f"*STATIC\n*CLOAD\n{tip[-1]},2,1\n*NODE PRINT,NSET=TIP\nU")
    )
    files = decks.only(decks.run(tmp_path, deck, STRUCTURE), "sti mas dof inp")
    assert "by 180" in model_of(read(files), at(tip[-1], 2))[1].warnings[0]
    found = bench.run(bench.add(read(files), at(tip[-1], 2)), {"scheme": "steady"}, {"inputs": [1 / 180]})
    np.testing.assert_allclose(found.outputs[0, 0], true[-1, 1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dof", [1, 2, 3])
@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize("kind", ["S4", "S8", "B31", "B32R"])
def test_shells_and_beams_bend_as_in_calculix(bench, tmp_path, kind, is_loaded, dof):
    """A load in the deck gives its node a row of its own."""
    deck, tip = decks.strip(kind, 0.1)
    static = f"*STATIC\n*CLOAD\n{tip[-1]},{dof},1"
    true = decks.printed(decks.run(tmp_path, deck + CLAMPED, f"{static}\n*NODE PRINT,NSET=TIP\nU"))
    step = f"{static}\n*END STEP\n*STEP\n" * is_loaded + STRUCTURE
    files = decks.only(decks.run(tmp_path, deck + CLAMPED, step), "sti mas dof")
    found = bench.run(bench.add(read(files), at(tip[-1], dof)), {"scheme": "steady"}, {"inputs": [1]})
    # CalculiX spreads a force across a quadratic shell in another way, which shows in the stiff directions.
    tolerance = 1e-2 if kind == "S8" and dof < 3 else 1e-4
    np.testing.assert_allclose(found.outputs[0, 0], true[-1, dof - 1], rtol=tolerance)


@pytest.mark.parametrize("kind", ["S4", "B32R"])
def test_shells_and_beams_have_calculixs_frequencies_and_fit_their_decks(tmp_path, kind):
    deck, tip = decks.strip(kind, 0.1)
    files = decks.run(tmp_path, deck + CLAMPED, STRUCTURE)
    packed = {f"{name}.gz": gzip.compress(text) for name, text in decks.only(files, "sti mas dof").items()}
    found = modes(read(packed), 4, {"loads": {}})["frequency"]
    np.testing.assert_allclose(found, decks.frequencies(tmp_path, deck + CLAMPED, 4), rtol=1e-5)
    _, info, _ = build(read(decks.only(files, "sti mas dof inp")), UploadSpec(**at(tip, 3)), "model")
    assert "displacement" in info.mesh.fields and not info.warnings
    for support, is_doubted in (("node 3 dof 1-3", True), ("node 3", False)):
        assert bool(model_of(read(packed), at(tip, 3) | {"fixed": [support]})[1].warnings) == is_doubted
