"""What a small part of the scene calls for, and the rest does not bear out."""

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, Monitor
from dem_uncertainty.core.alignment.align import align
from dem_uncertainty.core.alignment.pair import AlignOptions
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain
from support.arrays import mask_of, source

GRID = Grid(220, 260, 10.0, 10.0)
ROWS, COLS = np.indices(GRID.whole.shape)
GROUND = fractal_terrain(GRID, np.random.default_rng(2))
SIDE = COLS < 60


def errors(*components, seed=0):
    return correlated_field([Component("gaussian", 25, 0.16), *components], GRID, np.random.default_rng(seed))


def aligned(dem, reference=GROUND):
    """The alignment on one side, the root mean square of what it leaves elsewhere, and its doubts."""
    result = align(
        source(dem), source(reference), mask_of(SIDE), AlignOptions(auto_stable=False), log := Monitor()
    )
    return result, np.sqrt(np.nanmean(result.difference.read(GRID.whole)[20:-20, 80:-20] ** 2)), log.doubts


@pytest.mark.parametrize(("size", "seed"), [(0.3, 2), (0.45, 2)])
def test_a_faint_wave_on_one_side_is_not_carried_across_the_scene(size, seed):
    wave = size * np.sin(COLS * 0.285 + ROWS * 0.106) * np.clip((60 - COLS) / 30, 0, 2)
    result, left, _ = aligned(GROUND + errors(Component("spherical", 300, 0.1), seed=seed) + wave)
    assert "wave" not in [each.kind for each in result.record.systematic] and left < 0.6


def test_a_clear_wave_is_carried_from_one_side_across_the_scene():
    result, left, _ = aligned(GROUND + errors() + 0.9 * np.sin(COLS * 0.13 + ROWS * 0.05))
    assert [each.kind for each in result.record.systematic] == ["wave"] and left < 0.45


@pytest.mark.parametrize("everywhere", [True, False])
def test_a_turn_must_not_spoil_the_masked_ground(everywhere):
    place = (COLS - 30 + 1j * (ROWS - 110)) * np.exp(0.01j)
    turned = ndimage.map_coordinates(GROUND, [place.imag + 110, place.real + 30], cval=np.nan)
    result, left, _ = aligned(np.where(SIDE | everywhere, turned, GROUND) + errors())
    assert ("turn" in [each.kind for each in result.record.systematic]) == everywhere and left < 0.7


def test_a_shift_that_only_the_surf_calls_for_is_left_out():
    """Part of the surf's pattern has moved on by nine pixels."""
    surf = [errors(Component("gaussian", 60, 9), seed=each) for each in range(3)]
    reference = np.where(SIDE, surf[0], GROUND)
    result, left, doubts = aligned(
        np.where(SIDE, np.roll(surf[0], 9, 0) + surf[1], GROUND + errors()), reference
    )
    assert result.record.shift[:2] == (0, 0) and left < 1
    assert any(each.key == "alignment-weak" and "fits far worse" in each.sentence for each in doubts)


def test_a_shift_stands_where_the_dems_had_been_matched_on_a_slide():
    result, _, doubts = aligned(np.where(SIDE, np.roll(GROUND, 9, 0), GROUND) + errors())
    assert result.record.shift[:2] == pytest.approx((0, 90), abs=0.5)
    assert not any("shift" in each.sentence for each in doubts)
