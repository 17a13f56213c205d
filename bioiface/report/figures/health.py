"""A run over its own time: the scales that it chose, and the cell's health."""

import numpy as np
from matplotlib.figure import Figure

from bioiface.report.figures import style
from bioiface.report.figures.style import legend_above
from bioiface.scoring.sets import Collected, as_sets

MEASURE_NAMES = {
    "rest_mv": ("Rest", "mV"),
    "input_resistance_mohm": ("Input resistance", "MΩ"),
    "tau_ms": ("Time constant", "ms"),
    "access_mohm": ("Unbalanced access", "MΩ"),
    "noise_mv": ("Noise", "mV"),
}
_PLOTTED = ("input_resistance_mohm", "tau_ms")


def course_figure(collected: Collected) -> Figure:
    """Each whole set at its scale, right or wrong, with the firing scale that the run measured."""
    figure, ((axes,),) = style.panels(2.7, margins_in=(0.75, 0.25, 0.55, 0.4))
    sets = as_sets([collected])
    starts_min = np.array([min(r.start_s for r in records) for records in collected.scored]) / 60
    marks = ((sets.right, "o", style.BLUE, "right set"), (~sets.right, "X", style.RED, "wrong set"))
    for rows, marker, colour, label in marks:
        axes.plot(starts_min[rows], sets.scale_pa[rows], marker, color=colour, label=label)
    if firing_pa := collected.calibrated_pa:
        axes.step(starts_min, firing_pa, where="post", color=style.GREY, label="firing scale")
    axes.set(xlabel="Time in the run (min)", ylabel="Scale (pA)", xlim=(0, None))
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    legend_above(axes)
    return figure


def health_figure(collected: Collected) -> Figure:
    """Rest before each sweep, and what the health pulses measured."""
    sweeps = [record for record in collected.run.attempts if record.rest_mv is not None]
    series = {"rest_mv": [(record.start_s, record.rest_mv) for record in sweeps]}
    pulses = [probe for probe in collected.run.probes if probe.purpose == "health"]
    for name in _PLOTTED:
        if points := [(p.start_s, p.measures[name]) for p in pulses if name in p.measures]:
            series[name] = list(points)
    figure, (row,) = style.panels(2.4, 1, len(series), sharex=True, wspace=0.28)
    for axes, (name, found) in zip(row, series.items(), strict=True):
        times_s, values = np.array(found, float).reshape(-1, 2).T
        axes.plot(times_s / 60, values, ".", color=style.BLUE, markersize=4)
        axes.set(xlabel="Time in the run (min)", title="{} ({})".format(*MEASURE_NAMES[name]))
        # At least a tenth of the value each way, so that jitter does not pass for drift.
        low, high = axes.get_ylim()
        middle, half = (low + high) / 2, max((high - low) / 2, abs(low + high) / 20)
        axes.set_ylim(middle - half, middle + half)
    if rejected := [(r.start_s / 60, r.rest_mv) for r in sweeps if r.rejected]:
        row[0].plot(*np.array(rejected).T, "x", color=style.RED)
    return figure
