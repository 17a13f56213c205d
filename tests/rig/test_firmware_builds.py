"""The C, compiled for a Cortex-M and fuzzed under the sanitizers."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from bioiface.base.errors import RigError
from bioiface.emulators.serial import core as serial_core
from bioiface.emulators.serial.core import FIRMWARE, Core, build, compiler
from tests.support.serial_rig import needs_emulator

SUPPORT = Path(__file__).parents[1] / "support"
CORE = sorted(FIRMWARE.glob("src/*.c"))
STRICT = ["-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Werror"]
needs_arm = pytest.mark.skipif(
    not shutil.which("arm-none-eabi-g++"), reason="needs Debian's gcc-arm-none-eabi"
)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@needs_arm
@pytest.mark.parametrize("cpu", ["cortex-m0plus", "cortex-m4", "cortex-m7"])
def test_core_compiles_for_cortex_m_and_fits_a_teensy(cpu, tmp_path):
    flags = [f"-mcpu={cpu}", "-mthumb", "-std=c11", "-ffreestanding", "-nostdlib", *STRICT]
    run("arm-none-eabi-gcc", *flags, "-r", *CORE, "-o", tmp_path / "core.o")
    _, data, bss = map(
        int, run("arm-none-eabi-size", tmp_path / "core.o").split("\n")[1].split()[:3]
    )
    assert data + bss < (256 - 48) * 1024
    needed = run("arm-none-eabi-nm", "-uj", tmp_path / "core.o").split()
    # No heap, no floating point, and nothing of the C library.
    allowed = ("port_", "__aeabi_uidiv", "__aeabi_idiv", "__gnu_thumb1", "memset", "memcpy")
    assert [name for name in needed if not name.startswith(allowed)] == []


@needs_arm
@pytest.mark.parametrize(
    ("port", "defines", "ram_kb", "uses"),
    [
        ("teensy", ["__MK66FX1M0__"], 256, "analogWriteDAC0"),
        ("samd", ["__SAMD51__", "ADAFRUIT_ITSYBITSY_M4_EXPRESS"], 192, "TC3"),
    ],
)
def test_a_port_compiles_defines_all_that_the_core_needs_and_fits(
    tmp_path, port, defines, ram_kb, uses
):
    flags = ["-mcpu=cortex-m4", "-mthumb", "-ffreestanding", "-nostdlib", *STRICT]
    flags += [f"-D{name}" for name in defines]
    sketch = [f"-I{SUPPORT / port}", "-fno-exceptions", "-xc++"]
    run("arm-none-eabi-g++", *flags, *sketch, "-c", FIRMWARE / "firmware.ino", cwd=tmp_path)
    run("arm-none-eabi-gcc", *flags, "-r", *CORE, "firmware.o", "-o", "all.o", cwd=tmp_path)
    needed = run("arm-none-eabi-nm", "-uj", tmp_path / "all.o")
    assert uses in needed
    assert not any(name in needed for name in ("port_", "device_", "sweep_"))
    _, data, bss = run("arm-none-eabi-size", tmp_path / "all.o").split("\n")[1].split()[:3]
    assert int(data) + int(bss) < (ram_kb - 48) * 1024


@pytest.fixture(scope="module")
def fuzzer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    flags = ["-g", "-O2", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    (folder / "empty.c").write_text("int main(void) { return 0; }")
    if subprocess.run([*compiler(), *flags, "empty.c"], cwd=folder, capture_output=True).returncode:
        pytest.skip("the C compiler lacks AddressSanitizer or UndefinedBehaviorSanitizer")
    # Small buffers wrap and fill often.
    sizes = ["-DLANE_SAMPLES=128u", "-DRECORD_SAMPLES=64u", f"-I{FIRMWARE / 'src'}"]
    run(*compiler(), *flags, *sizes, *CORE, SUPPORT / "firmware_fuzz.c", "-o", folder / "fuzz")
    return folder / "fuzz"


@needs_emulator
@pytest.mark.parametrize("seed", ["1", "2"])
def test_fuzzing_reaches_every_end_and_breaks_nothing(fuzzer, seed):
    *ends, switches, samples = map(int, run(fuzzer, seed, "150000").split())
    assert min(ends) > 0 and switches > 100 and samples > 10_000


@needs_emulator
def test_buffers_hold_when_ticks_cut_into_the_main_loop(fuzzer):
    assert int(run(fuzzer, "3", "100000", "interrupts").split()[-1]) > 0


@needs_emulator
def test_builds_at_once_give_one_library_that_is_then_reused(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a caché"))
    with ThreadPoolExecutor() as pool:
        (library,) = set(pool.map(lambda _: build(), range(3)))
    assert list(library.parent.iterdir()) == [library]
    assert Core(library).output_code is None
    monkeypatch.setattr(serial_core, "compiler", lambda: None)
    assert build() == library


@needs_emulator
def test_a_missing_or_broken_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CC", "false")
    with pytest.raises(RigError, match="false could not build the firmware"):
        build()
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RigError, match=r"needs a C compiler.*'lif'"):
        build()
