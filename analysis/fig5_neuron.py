"""Fig. 5: a neuron decodes item 2. Here it is the bundled AdEx model, not a living cell."""

import tempfile
from pathlib import Path

from drawing import mark_inputs, new_figure, options, phase_raster, save, stimulus_times_s

import bioiface

ITEM, OTHER_PATCH, SCALE_PA = 2, 5, 9


def main() -> None:
    given = options(__doc__, repeats=5)
    settings = {"task": "memory", "repeats": given.repeats, "scales_pa": [SCALE_PA]}
    protocol = bioiface.load_protocol({**settings, "memory": {"cues": [ITEM]}}, given.seed)
    figure = new_figure(10, 10)
    phases, currents, potentials, spikes = figure.subplots(4, sharex=True)

    plan = bioiface.Plan(protocol)
    times_s = stimulus_times_s(plan)
    image = phase_raster(phases, times_s, plan.states(0, 1, times_s))
    figure.colorbar(image, label="phase (rad)")
    mark_inputs(phases, plan.timeline.inputs_s)

    with tempfile.TemporaryDirectory() as folder:
        run = bioiface.run(protocol, rig="adex", out=Path(folder) / "run")
        for trial in run.to_neo().segments:
            patch, repeat = trial.annotations["patch"], trial.annotations["repeat"]
            colour, order = ("black", 3) if patch == ITEM else ("0.6", 2)
            row = patch + 0.8 * ((repeat - 0.5) / given.repeats - 0.5)
            for time_s in trial.spiketrains[0].rescale("s").magnitude:
                spikes.plot(time_s, row, "|", color="black", markersize=3)
            if repeat > 1 or patch not in (ITEM, OTHER_PATCH):
                continue
            for axes, name in ((currents, "current"), (potentials, "vm")):
                signal = next(signal for signal in trial.analogsignals if signal.name == name)
                style = {"color": colour, "zorder": order, "linewidth": 0.8}
                axes.plot(signal.times.rescale("s"), signal, label=f"patch {patch}", **style)

    phases.set_title(f"Item {ITEM} is cued. A model cell hears one patch at {SCALE_PA} pA a node.")
    currents.set_ylabel("current (pA)")
    currents.legend(loc="upper left")
    potentials.set_ylabel("Vm (mV)")
    spikes.set(xlabel="time (s)", ylabel=f"spikes by patch, {given.repeats} repeats")
    spikes.set(ylim=(0.5, 8.5), yticks=range(1, 9), xlim=(0, plan.timeline.duration_s))
    save(figure, given, "fig5_neuron")


if __name__ == "__main__":
    main()
