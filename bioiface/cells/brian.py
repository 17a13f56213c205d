"""A cell given as brian2 equations, which brian2 integrates."""

import contextlib
import functools
import itertools
import json
import math
import queue
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bioiface.base.arrays import Floats, Ints
from bioiface.base.errors import InputError
from bioiface.cells.engines import scheme
from bioiface.cells.engines.brian_setup import load_brian2
from bioiface.cells.equations import Model, read_model
from bioiface.cells.model import CellModel, Stepper

# The simulated rig's own limit on Vm.
_MOST_VOLTS = 10.0
_TRIED_SAMPLES, _TRIED_HZ = 200, 10_000
# On Windows, Ctrl-C gets through only between waits.
_WAIT_S = 0.25
# brian2 names and builds its objects through globals.
_building = threading.Lock()


class BrianCell(CellModel):
    """`v` is the membrane potential, and `I` the injected current. Each sweep starts anew."""

    keeps_up_with_a_device: ClassVar[bool] = False

    model: Literal["brian2"] = "brian2"
    equations: str = Field(max_length=20_000)
    """Lines of `dx/dt = ... : unit`, `x = ... : unit` or `x : unit`."""
    threshold: str | None = Field(None, max_length=1000)
    """The condition for a spike. Leave it and `reset` out for a cell that makes its own."""
    reset: str | None = Field(None, max_length=5000)
    """Assignments, separated by `;` or lines. Each reset gets a painted spike."""
    refractory_ms: float = Field(0.0, ge=0, le=1000)
    """How long the equations marked `(unless refractory)` stand still after a spike."""
    method: Literal["euler", "exact", "exponential_euler", "rk2", "rk4"] = "euler"
    """brian2's method of integration."""
    step_ms: float = Field(0.1, ge=0.001, le=0.5)
    """The longest step. Each sample is split into equal steps."""
    noise_pa: float = Field(0.0, ge=0, le=10_000)
    """The SD of an Ornstein-Uhlenbeck current of 5 ms, which is added to `I`."""
    parameters: dict[str, str | float] = Field(default_factory=dict, max_length=500)
    """Each a number, or text such as "20 ms" or "C / (20*ms)" that uses those above it."""
    initial: dict[str, str | float] = Field(default_factory=dict, max_length=500)
    """The state variables' starting values, written alike. `v` is required; others are 0."""

    @model_validator(mode="after")
    def _can_be_played(self) -> Self:
        _try(self.model_dump_json(include=set(BrianCell.model_fields) - {"model"}))
        return self

    def stepper(self, rate_hz: float, seed: int) -> Stepper:
        return _Trials(self, rate_hz, [seed])

    def together(self, currents_pa: Floats, rate_hz: float, seeds: Sequence[int]) -> Floats:
        return _Trials(self, rate_hz, seeds).step_all(currents_pa)


@functools.lru_cache(maxsize=32)
def _try(keys: str) -> None:
    """Play a moment of rest, so that `check` finds what only brian2 can."""
    _Trials(BrianCell.model_construct(**json.loads(keys)), _TRIED_HZ, [0]).step(
        np.zeros(_TRIED_SAMPLES)
    )


class _Trials:
    """One neuron for each seed, played a block at a time.

    Starting a run takes brian2 as long as hundreds of steps. So one run lasts for the whole
    sweep, in a thread, and waits there for each block.
    """

    def __init__(self, cell: BrianCell, rate_hz: float, seeds: Sequence[int]) -> None:
        model = read_model(
            cell.equations,
            cell.threshold,
            cell.reset,
            cell.parameters,
            cell.initial,
            cell.refractory_ms > 0,
        )
        self._run = _Run(
            cell, model, scheme.grid_for(rate_hz, cell.step_ms), scheme.stream_keys(seeds)
        )
        self._shape = scheme.spike_shape(rate_hz)
        # Samples since each neuron's last spike, and its Vm before it.
        self._ages, self._onsets_mv = np.full(len(seeds), len(self._shape)), np.zeros(len(seeds))
        threading.Thread(target=self._run.serve, daemon=True).start()
        weakref.finalize(self, self._run.blocks.put, None)
        self._answer()

    def step(self, current_pa: Floats) -> Floats:
        return self.step_all(current_pa[None])[0]

    def step_all(self, currents_pa: Floats) -> Floats:
        self._run.blocks.put(currents_pa)
        vm_mv, fired = self._answer()
        for neuron, row_mv in enumerate(vm_mv):
            self._paint(neuron, row_mv, np.flatnonzero(fired[neuron]) + 1)
        return vm_mv

    def _answer(self) -> Any:
        while True:
            with contextlib.suppress(queue.Empty):
                answer = self._run.answers.get(timeout=_WAIT_S)
                if isinstance(answer, Exception):
                    # The run is over, so any later block gets the same.
                    self._run.answers.put(answer)
                    raise answer
                return answer

    def _paint(self, neuron: int, vm_mv: Floats, after_spikes: Ints) -> None:
        """A reset leaves no spike in Vm, so one is painted on, as for any such cell."""
        starts = np.r_[-self._ages[neuron], after_spikes]
        onsets_mv = np.r_[self._onsets_mv[neuron], vm_mv[after_spikes - 1]]
        for start, end, onset_mv in zip(
            starts, [*after_spikes, len(vm_mv)], onsets_mv, strict=True
        ):
            at = np.arange(max(start, 0), min(start + len(self._shape), end))
            vm_mv[at] = scheme.painted(vm_mv[at], onset_mv, *self._shape[at - start].T)
        self._ages[neuron], self._onsets_mv[neuron] = len(vm_mv) - starts[-1], onsets_mv[-1]


class _Run:
    """Answers None once it is built, then each block's Vm and spikes, or else its error."""

    def __init__(self, cell: BrianCell, model: Model, grid: scheme.Grid, keys: Ints) -> None:
        self.blocks: queue.SimpleQueue[Floats | None] = queue.SimpleQueue()
        self.answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._cell, self._model, self._grid, self._keys = cell, model, grid, keys

    def serve(self) -> None:
        brian2, cell, model = load_brian2(), self._cell, self._model
        try:
            with contextlib.ExitStack() as building, np.errstate(all="ignore"):
                building.enter_context(_building)
                # The numpy target needs no compiler, and starts at once.
                group = brian2.NeuronGroup(
                    len(self._keys),
                    model.equations,
                    method=cell.method,
                    threshold=model.threshold,
                    reset=model.reset,
                    refractory=cell.refractory_ms * brian2.ms,
                    namespace=model.parameters,
                    dt=self._grid.step_ms * brian2.ms,
                    codeobj_class=brian2.NumpyCodeObject,
                )
                for name, value in model.initial.items():
                    setattr(group, name, value)
                turns = self._turns(group)

                def before_each_step() -> None:
                    building.close()
                    if not next(turns, False):
                        network.stop()

                network = brian2.Network(
                    group, brian2.NetworkOperation(before_each_step, clock=group.clock)
                )
                network.run(1e6 * brian2.second, namespace={})
        except InputError as error:
            self.answers.put(error)
        except Exception as error:
            cause = " ".join(str(error.__cause__ or error).split())[:300].rstrip(".")
            self.answers.put(
                InputError(
                    f'brian2 cannot integrate these equations with method = "{cell.method}": '
                    f"{cause}. Mend them, or choose another method."
                )
            )

    def _turns(self, group: Any) -> Iterator[bool]:
        """Yields whenever brian2 is to take a step."""
        states = {name: group.variables[name].get_value() for name in self._model.places}
        volts, amps, noise_pa = states["v"], group.variables["I"].get_value(), self._noise_pa()
        resets = self._model.reset is not None
        self.answers.put(None)
        while (currents_pa := self.blocks.get()) is not None:
            vm_mv, fired = np.empty(currents_pa.shape), np.zeros(currents_pa.shape, bool)
            for sample, current_pa in enumerate(currents_pa.T):
                if not self.blocks.empty():
                    return
                vm_mv[:, sample] = 1000 * volts
                for _ in range(self._grid.steps_per_sample):
                    amps[:] = 1e-12 * (current_pa + next(noise_pa))
                    yield True
                    if resets and len(spikes := group.spikes):
                        fired[spikes, sample] = True
                    if not all(math.isfinite(values @ values) for values in states.values()):
                        raise self._blown_up(group, states)
                if np.abs(volts).max() > _MOST_VOLTS:
                    raise self._blown_up(group, states)
            self.answers.put((vm_mv, fired))

    def _noise_pa(self) -> Iterator[Floats]:
        """For each step: the noise current that the same seeds give every other model."""
        grid, noise = self._grid, scheme.normal(self._keys, np.zeros(1, np.uint64))
        for draw in itertools.count(1):
            yield from itertools.repeat(self._cell.noise_pa * noise, grid.steps_per_noise)
            fresh = scheme.normal(self._keys, np.full(1, draw, np.uint64))
            noise = grid.noise_kept * noise + grid.noise_new * fresh

    def _blown_up(self, group: Any, states: dict[str, Floats]) -> InputError:
        lost = [name for name, values in states.items() if not math.isfinite(values @ values)]
        name = lost[0] if lost else "v"
        # Any variable that runs away takes v with it.
        others = "" if lost or len(states) == 1 else ", in it and in what drives it"
        return InputError(
            f"{self._model.places[name]}: {name} blew up {1000 * float(group.t[:]):.4g} ms into a "
            f"sweep. Check the signs, sizes and threshold{others}, or shorten step_ms."
        )
