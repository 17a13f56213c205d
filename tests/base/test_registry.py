import sys

import pytest

import bioiface
from bioiface.base import registry
from bioiface.base.errors import InputError

PACKAGE = """
import bioiface

class Bench(bioiface.RigSettings):
    kind: str = "bench"

    def adapter(self): ...

class Stranger:
    kind = "stranger"
"""
ENTRY_POINTS = """
[bioiface.rigs]
bench = lab_rigs:Bench
simulated = lab_rigs:Bench
misnamed = lab_rigs:Bench
stranger = lab_rigs:Stranger
absent = lab_rigs:Absent
broken = lab_broken:Bench
"""


@pytest.fixture
def rigs(tmp_path, monkeypatch):
    """A fresh registry of rigs, beside an installed package."""
    (tmp_path / "lab_rigs.py").write_text(PACKAGE)
    (tmp_path / "lab_broken.py").write_text("1 / 0")
    about = tmp_path / "lab-1.0.dist-info"
    about.mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text(ENTRY_POINTS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(registry.RIGS, "_classes", {})
    vars(registry.RIGS).pop("_installed", None)
    yield registry.RIGS
    vars(registry.RIGS).pop("_installed", None)
    sys.modules.pop("lab_rigs", None)


def rig_class(name):
    class Mine(bioiface.RigSettings):
        kind: str = name

        def adapter(self): ...

    return Mine


def test_an_installed_class_is_listed_at_once_and_imported_when_asked_for(rigs):
    assert {"simulated", "bench", "broken"} <= set(rigs)
    assert "lab_rigs" not in sys.modules
    assert rigs["bench"].__module__ == "lab_rigs"


def test_an_installed_class_may_also_register_itself(rigs, tmp_path):
    decorated = PACKAGE.replace("class Bench", "@bioiface.register\nclass Bench")
    (tmp_path / "lab_rigs.py").write_text(decorated)
    assert rigs["bench"].__module__ == "lab_rigs"


def test_a_package_cannot_take_a_bundled_name(rigs):
    assert rigs["simulated"].__module__.startswith("bioiface.")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("broken", "lab_broken:Bench, which cannot be loaded .ZeroDivisionError"),
        ("absent", "cannot be loaded .AttributeError"),
        ("stranger", "is not a bioiface.RigSettings of that name"),
        ("misnamed", "is not a bioiface.RigSettings of that name"),
    ],
)
def test_a_broken_entry_point_is_named_and_spoils_no_other(rigs, name, words):
    with pytest.raises(InputError, match=words):
        rigs[name]
    assert rigs["bench"].__name__ == "Bench"


def test_a_name_is_never_taken_as_a_place_to_import(rigs):
    assert "lab_rigs:Bench" not in rigs
    assert rigs.get("lab_rigs:Bench") is None


@pytest.mark.parametrize("name", ["simulated", "bench"])
def test_a_taken_name_is_refused(rigs, name):
    with pytest.raises(InputError, match=f'kind = "{name}" is taken by'):
        bioiface.register(rig_class(name))


def test_a_class_may_be_registered_twice_and_its_newest_definition_holds(rigs):
    first, second = rig_class("mine"), rig_class("mine")
    assert bioiface.register(first) is bioiface.register(first) is rigs["mine"]
    assert bioiface.register(second) is rigs["mine"]
    assert list(rigs).count("mine") == 1


@pytest.mark.parametrize(
    ("given", "words"),
    [(rig_class(""), "has no name"), (int, "give a subclass"), ("mine", "give a subclass")],
)
def test_what_cannot_be_registered(rigs, given, words):
    with pytest.raises(InputError, match=words):
        bioiface.register(given)
