import subprocess
import sys

import pytest

from bioiface.base.errors import InputError
from bioiface.rig.settings import load_rig
from tests.support.ni_rig import ni_settings


def test_only_a_real_board_is_named_for_the_lock():
    assert load_rig("ni-emulated").device is None
    assert load_rig("multiclamp-700b").device == "NI board Dev1"


def test_the_emulated_rig_has_the_cell_of_lif():
    assert load_rig("ni-emulated").emulator.cell == load_rig("lif").cell


@pytest.mark.parametrize(("name", "pa_per_v"), [("multiclamp-700b", 400), ("axopatch-200b", 2000)])
def test_amplifier_files_give_the_published_scalings(name, pa_per_v):
    amplifier = load_rig(name).amplifier
    assert (amplifier.command_pa_per_v, amplifier.vm_output_mv_per_mv) == (pa_per_v, 10)


def test_the_generic_file_guesses_no_scaling():
    with pytest.raises(InputError, match=r"command_pa_per_v' is missing.*vm_output_mv_per_mv"):
        load_rig("generic-amplifier")


def test_channels_read_as_the_breakout_box_prints_them():
    assert ni_settings(board={"vm_channel": "AI 4"}).board.vm_channel == "ai4"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"board": {"vm_channel": "Dev1/ai0"}}, "without the board's name"),
        ({"board": {"vm_channel": "ai0:3"}}, "not one AI channel"),
        ({"board": {"command_channel": "ai0"}}, "not one AO channel"),
        ({"board": {"sync_channel": "AO0"}}, "command_channel and sync_channel are both ao0"),
        ({"board": {"name": "Dev1/ao1,Dev1"}}, "NI MAX"),
        ({"amplifier": {"monitor_pa_per_v": None}}, "add monitor_pa_per_v"),
        ({"emulator": {"fault": "drop-byte"}}, "serial rig"),
    ],
)
def test_bad_wiring_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        ni_settings(**changes)


def test_without_the_extra_the_file_loads_and_opening_says_what_to_install():
    script = (
        "import sys; sys.modules['nidaqmx'] = None\n"
        "from bioiface.rig.settings import load_rig\n"
        "settings = load_rig('ni-emulated'); print('loaded'); settings.adapter()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "loaded\n"
    assert "InputError: an NI rig needs the 'ni' extra" in done.stderr


def test_a_real_board_needs_none_of_the_emulators_packages():
    pytest.importorskip("nidaqmx")
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['grpc', 'google.protobuf']))\n"
        "from bioiface.rig.settings import load_rig\n"
        "load_rig('multiclamp-700b').adapter()\n"
        "assert not [name for name in sys.modules if name.startswith('bioiface.emulators')]"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
