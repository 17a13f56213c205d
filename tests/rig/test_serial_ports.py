"""Rig files, and ports that cannot be opened."""

import errno
import os

import pytest
import serial

from bioiface.base.errors import InputError, RigError
from bioiface.rig.open_rig import open_rig
from bioiface.rig.serial.link import explain_failure_to_open
from bioiface.rig.settings import load_rig
from tests.support.serial_rig import emulated, on_port


def test_the_emulated_rig_has_the_cell_of_lif_in_real_time():
    settings = load_rig("serial-emulated")
    assert settings.emulator.cell == load_rig("lif").cell
    assert (settings.rate_hz, settings.emulator.clock, settings.device) == (20_000, "real", None)


def test_the_teensy_file_lacks_only_its_calibration():
    with pytest.raises(InputError) as refusal:
        load_rig("teensy")
    assert str(refusal.value).count("'calibration.") == str(refusal.value).count("'") / 2 == 4


def test_a_rig_has_a_port_or_an_emulator():
    with pytest.raises(InputError, match=r"remove \[emulator\]"):
        emulated(port="COM5")
    with pytest.raises(InputError, match="'port' is missing"):
        on_port(None)


def test_each_name_of_a_port_meets_one_lock(tmp_path):
    assert on_port(r"\\.\COM12").device == on_port("COM12").device == "COM12"
    if os.name == "posix":
        (tmp_path / "by-id").symlink_to(tmp_path / "tty")
        assert on_port(tmp_path / "by-id").device == on_port(tmp_path / "tty").device


def test_a_missing_port_is_named_with_those_that_exist(tmp_path):
    with (
        pytest.raises(RigError, match=r"no such port.*Ports on"),
        open_rig(on_port(tmp_path / "x")),
    ):
        pass


@pytest.mark.parametrize(
    ("error", "message"),
    [
        # The first two are worded as in pyserial's serialwin32.py.
        (f"could not open port 'COM5': {PermissionError(13, 'Zugriff verweigert')!r}", "in use"),
        (f"could not open port 'COM5': {FileNotFoundError(2, 'nicht gefunden')!r}", "no such"),
        ((errno.EACCES, "could not open port"), "dialout"),
        ((errno.EBUSY, "could not open port"), "in use"),
        ("Could not configure port", "cannot be opened as a serial port"),
    ],
)
def test_each_failure_to_open_says_what_to_do(error, message):
    arguments = error if isinstance(error, tuple) else (error,)
    assert message in explain_failure_to_open("COM5", serial.SerialException(*arguments))


def test_without_pseudo_terminals_the_emulator_names_other_rigs(monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os; vars(os).pop('openpty', None)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(RigError, match=r"Windows.*'lif'"), open_rig(emulated()):
        pass
