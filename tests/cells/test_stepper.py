import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bioiface.base.errors import InputError
from bioiface.cells.electrode import Electrode, SteppedCell
from bioiface.cells.integrate_and_fire import LifCell
from tests.support.cells import CELLS, swinging_pa

CLEAN = Electrode(noise_mv=0, step_mv=0)


@given(st.sampled_from(CELLS), st.lists(st.integers(0, 2400), max_size=30))
def test_blocks_may_be_cut_anywhere(cell, cuts):
    current_pa, stepped = swinging_pa(4000), SteppedCell(cell, 4000, 7)
    blocks = [stepped.step(block) for block in np.split(current_pa, sorted(cuts))]
    assert np.array_equal(np.concatenate(blocks), SteppedCell(cell, 4000, 7).step(current_pa))


@pytest.mark.parametrize("rate_hz", [4000, 25_000])
def test_noise_is_an_ornstein_uhlenbeck_current_at_any_rate(rate_hz):
    vm_mv = SteppedCell(LifCell(noise_pa=20), rate_hz, 1, CLEAN).step(np.zeros(200 * rate_hz))
    expected_mv = 20 * 0.1 * np.sqrt(5 / (5 + 20))
    assert vm_mv.std() == pytest.approx(expected_mv, rel=0.03)
    assert np.mean(vm_mv > -70 + 2 * expected_mv) == pytest.approx(0.0228, abs=0.005)


def test_the_electrode_adds_white_noise_and_quantises():
    first, second = (
        SteppedCell(LifCell(), 10_000, seed, Electrode(noise_mv=0.5)).step(np.zeros(50_000))
        for seed in (1, 2)
    )
    assert first.std() == pytest.approx(0.5, rel=0.02)
    assert np.array_equal(first * 32, np.rint(first * 32))
    assert np.abs(np.corrcoef([first[1:], first[:-1], second[1:]])[0, 1:]).max() < 0.02


def test_a_refused_block_and_a_copy_leave_the_cell_alone():
    cell, twin = (SteppedCell(CELLS[2], 10_000, 3) for _ in range(2))
    with pytest.raises(InputError, match="NaN"):
        cell.step(np.array([500, np.inf]))
    copy.deepcopy(cell).step(np.full(100, 900.0))
    assert np.array_equal(cell.step(swinging_pa(10_000)), twin.step(swinging_pa(10_000)))
