"""The one page of Clampex settings that goes with the stimulus files."""

import itertools

from bioiface.clampex.manifest import Manifest

SHEET_FILE = "clampex-settings.txt"

_SHEET = """\
CLAMPEX SETTINGS for {task}, seed {seed}
{trials:,} sweeps, {minutes:.1f} min in all. The current stays within +/-{peak_pa:.0f} pA.

Amplifier
  Current clamp, with the bridge balanced and the external command on.
  Set a holding current on the amplifier, never in Clampex. Planned: {holding_pa:g} pA.
Lab Bench
  The command signal must be in pA, with the amplifier's own scale factor (often 400 pA/V).
  In nA, these files would inject 1,000 times too much.

Edit Protocol
  Mode/Rate   Acquisition Mode             Episodic stimulation
              Runs/trial                   1
              Sweeps/run                   {sweeps}
              Sweep duration               {sweep_s:.10g} s ({samples:,} samples)
              Start-to-Start Intervals     Sweep: {start_to_start_s:g} s
              Sampling Rate per Signal     {rate_hz:.10g} Hz ({interval_us:.6g} us)
  Inputs      One channel                  Vm, in mV
              Another channel              the amplifier's current output, in pA
                                           (without it, a wrong gain can go unnoticed)
  Outputs     The command's signal         the current-clamp one, in pA. Left on a voltage-clamp
                                           signal, these files can inject 20 times too much.
              The command's Holding level  0 pA
  Trigger     Start trial with             Immediate
  Waveform    Analog Waveform              Stimulus file
              Stimulus File...             all sweeps, none skipped; gain 1, offset 0
              Intersweep holding level     Use holding
  Leave off   leak subtraction, pre-sweep trains and the user list

Play, in name order
{files}
  For each: choose it under Waveform > Stimulus File..., then Record. Keep one recording a file.
  Stop whenever the cell fails: every whole set counts.

Afterwards, give the recordings in the same order
  bioiface clampex import THIS_FOLDER first.abf second.abf ... --out RUN

Before any animal, record the first file from the amplifier's model cell, and give its resistance
  bioiface clampex test THIS_FOLDER model.abf --model-cell-mohm 500

Not confirmed on a rig
  - How many sweeps Clampex takes from one file. If it refuses these, export with --sets-per-file.
  - Whether Clampex reads a file's times and units. Assume not, and set both as above.
  - The labels, which vary by version. Those of the rate and of the Stimulus File dialog are
    unchecked.
"""


def settings_sheet(manifest: Manifest) -> str:
    layout, files = manifest.layout, manifest.files
    first, last = len(files[0].sweeps), len(files[-1].sweeps)
    lines = []
    for sweeps, alike in itertools.groupby(files, lambda file: len(file.sweeps)):
        names = [file.name for file in alike]
        span = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}, each"
        lines.append(f"  {span}: {sweeps} sweeps, {sweeps * layout.start_to_start_s / 60:.1f} min")
    trials = sum(len(file.sweeps) for file in files)
    return _SHEET.format(
        task=manifest.protocol["task"],
        seed=manifest.protocol["seed"],
        trials=trials,
        minutes=trials * layout.start_to_start_s / 60,
        peak_pa=-(-manifest.peak_pa // 1),
        holding_pa=manifest.rig["holding_pa"],
        sweeps=first if first == last else f"{first}, but {last} for {files[-1].name}",
        sweep_s=layout.sweep_s,
        samples=layout.sweep_samples,
        start_to_start_s=layout.start_to_start_s,
        rate_hz=layout.rate_hz,
        interval_us=1e6 / layout.rate_hz,
        files="\n".join(lines),
    ).replace("\n", "\r\n")
