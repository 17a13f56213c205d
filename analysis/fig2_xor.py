"""Fig. 2: the XOR gate, in the paper's design and in the cancelling one."""

from drawing import (
    mark_inputs,
    new_figure,
    options,
    order_axes,
    patches_of,
    phase_raster,
    save,
    stimulus_times_s,
)

import bioiface

ROWS = ("X = 0, Y = 0", "X = 0, Y = 1", "X = 1, Y = 0", "X = 1, Y = 1")


def main() -> None:
    given = options(__doc__)
    figure = new_figure(12, 10)
    panels = figure.subplots(5, 2, sharex=True)
    for (*rasters, orders), design in zip(panels.T, ("paper", "cancelling"), strict=True):
        protocol = bioiface.load_protocol({"task": "xor", "gate": {"design": design}}, given.seed)
        plan = bioiface.Plan(protocol)
        times_s = stimulus_times_s(plan)
        for row, axes in enumerate(rasters):
            states = plan.states(0, 1, times_s, episode=row)
            image = phase_raster(axes, times_s, states)
            mark_inputs(axes, plan.timeline.inputs_s)
            axes.set_title(f"{ROWS[row]} ({design})")
            order = bioiface.order_parameter(states, patches_of(plan))[:, row]
            orders.plot(times_s, order, "--" if row > 1 else "-", label=ROWS[row])
        order_axes(orders)
    figure.legend(*orders.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.colorbar(image, ax=panels, label="phase (rad)", shrink=0.4)
    save(figure, given, "fig2_xor")


if __name__ == "__main__":
    main()
