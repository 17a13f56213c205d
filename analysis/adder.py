"""One 4-bit sum, worked by the bundled AdEx model: the circuit, and Vm for each gate in turn."""

import tempfile
from pathlib import Path

import numpy as np
from drawing import new_figure, options, save

import bioiface


def main() -> None:
    given = options(__doc__, a=11, b=7)
    changes = {"circuit.cases": [{"a": given.a, "b": given.b}], "circuit.control": False}
    protocol = bioiface.load_protocol("adder", given.seed).changed(changes)
    circuit, traces = new_figure(10, 6), new_figure(11, 2.8)
    axes = traces.subplots()
    with tempfile.TemporaryDirectory() as folder:
        run = bioiface.run(protocol, rig="adex", out=Path(folder) / "run")
        print(*protocol.findings(run))
        circuit.set_layout_engine("none")
        protocol.draw(run, circuit)
        for place, record in enumerate(run.trials):
            vm_mv, colour = run.sweep(record).vm_mv, "tab:blue" if record.spike_times_s else "0.5"
            axes.plot(place + np.linspace(-0.45, 0.45, len(vm_mv)), vm_mv, color=colour, lw=0.7)
    names = [protocol.labels.name(record.trial.item).replace(" ", "\n") for record in run.trials]
    axes.set_xticks(range(len(names)), names, size=8)
    axes.set(ylabel="Vm (mV)", title=f"{given.a} + {given.b}, one trial a gate")
    save(circuit, given, "adder")
    save(traces, given, "adder_traces")


if __name__ == "__main__":
    main()
