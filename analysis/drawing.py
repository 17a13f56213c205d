"""What the figure scripts share: their options, and rasters of the network."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

import bioiface

THRESHOLD = 0.7
STEP_S = 0.005


def options(description: str | None, **counts: int) -> argparse.Namespace:
    """--out, --format, --seed, and an option for each count that sets a script's size."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("figures"), help="default: figures")
    parser.add_argument("--format", choices=("png", "pdf", "svg"), default="png")
    parser.add_argument("--seed", type=int, default=1)
    for name, default in counts.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    return parser.parse_args()


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, given: argparse.Namespace, name: str) -> None:
    path = given.out / f"{name}.{given.format}"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
    print(path)


def raster(axes: Axes, times_s: np.ndarray, values: np.ndarray, **style: object) -> AxesImage:
    """`values` are times × nodes."""
    extent = (times_s[0], times_s[-1], 0.5, values.shape[1] + 0.5)
    axes.set_ylabel("node")
    image = axes.imshow(values.T, origin="lower", aspect="auto", extent=extent)
    image.set(interpolation="nearest", **style)
    return image


def phase_raster(axes: Axes, times_s: np.ndarray, states: np.ndarray) -> AxesImage:
    return raster(axes, times_s, np.angle(states), cmap="twilight", clim=(-np.pi, np.pi))


def stimulus_times_s(plan: bioiface.Plan) -> np.ndarray:
    return np.arange(plan.timeline.start_s, plan.timeline.stop_s, STEP_S)


def patches_of(plan: bioiface.Plan) -> list[slice]:
    return [slice(*slot.nodes) for slot in plan.slots[0]]


def mark_inputs(axes: Axes, times_s: tuple[float, ...] | np.ndarray) -> None:
    for time_s in times_s:
        axes.axvline(time_s, color="tab:green", linewidth=1.5)


def order_axes(axes: Axes) -> None:
    axes.axhline(THRESHOLD, color="black", linestyle=":")
    axes.set(ylim=(0, 1.05), ylabel="order parameter R", xlabel="time (s)")
