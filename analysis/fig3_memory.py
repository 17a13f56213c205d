"""Fig. 3: one item held, then an online update, with random and with quiet targets."""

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

COLUMNS = (([2], "random"), ([2, 6], "random"), ([2, 6], "quiet"))


def main() -> None:
    given = options(__doc__)
    figure = new_figure(15, 6)
    panels = figure.subplots(2, 3, sharex="col", width_ratios=(5, 8, 8))
    for (phases, orders), (sequence, targets) in zip(panels.T, COLUMNS, strict=True):
        settings = {"task": "update", "targets": targets, "update": {"sequence": sequence}}
        plan = bioiface.Plan(bioiface.load_protocol(settings, given.seed))
        times_s = stimulus_times_s(plan)
        states = plan.states(0, 1, times_s)
        image = phase_raster(phases, times_s, states)
        mark_inputs(phases, plan.timeline.inputs_s)
        phases.set_title(f"Item {', then '.join(map(str, sequence))}: {targets} targets")
        for patch, order in enumerate(bioiface.order_parameter(states, patches_of(plan)).T, 1):
            if patch in sequence:
                orders.plot(times_s, order, label=f"patch {patch}", zorder=3)
            else:
                orders.plot(times_s, order, color="0.7", linewidth=0.6)
        order_axes(orders)
        orders.legend(loc="upper left")
    figure.colorbar(image, ax=panels[0], label="phase (rad)")
    save(figure, given, "fig3_memory")


if __name__ == "__main__":
    main()
