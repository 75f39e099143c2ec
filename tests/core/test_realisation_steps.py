"""Blocks, floods and fields: what the propagators count and add, by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, ndimage

from dem_uncertainty.core import Component, ErrorModel, InputError, Monitor
from dem_uncertainty.core.grids.cells import CellGrid
from dem_uncertainty.core.grids.grid import Grid, Window, block_means
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.model.components import covariance
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.model.support import Support
from dem_uncertainty.core.propagation import flood, levels
from dem_uncertainty.core.propagation.blocks import Blocks
from dem_uncertainty.core.propagation.conditioned import ConditionedField
from dem_uncertainty.core.propagation.ensemble import Ensemble, check_request, warn_if_few, write_realisations
from dem_uncertainty.core.propagation.fields import RandomField
from dem_uncertainty.core.propagation.flood import Flood, WaterSources
from dem_uncertainty.core.propagation.neighbours import compare_neighbours
from dem_uncertainty.core.propagation.slopes import terrain_spreads
from dem_uncertainty.core.synthetic.surfaces import slope_of
from support.arrays import close, covariance_matrix, normal, said, source

GRID, (ROWS, COLS) = Grid(18, 24, 10, 7), np.indices((18, 24))
PARTS, SIGMA = (Component("nugget", 0, 0.5), Component("gaussian", 60, 0.25, False)), 1 + COLS / 12
HEIGHTS = np.where((ROWS == 0) & (COLS == 0), np.nan, 2.0 * ROWS + COLS)
GAINS = (SIGMA**2 - 0.25) / 0.5


def ensemble_of(heights=HEIGHTS, parts=PARTS, sigma=SIGMA):
    return Ensemble(
        Errors(source(heights, 10, 7), ErrorModel(parts), None if sigma is None else source(sigma, 10, 7)), 1
    )


def drawn(ensemble, number):
    return ensemble.draw(ensemble.patch(GRID.whole), number)


def test_a_realisation_is_the_scaled_field_times_the_gain_plus_the_other():
    ensemble, written = ensemble_of(), ArraySource.empty(GRID)
    scaled, unscaled = (RandomField([each], 10, 7, 1, n).read(GRID.whole, 0) for n, each in enumerate(PARTS))
    write_realisations(ensemble, 1, written, Monitor(), add_to_dem=True)
    close(written.values, HEIGHTS + GAINS**0.5 * scaled + unscaled, atol=1e-4)


def test_requests_are_refused_beyond_the_limits_and_few_realisations_are_warned_of():
    check_request(Grid(10**4, 10**4, 1, 1), 10**4, "")
    check_request(GRID, 65_535, "")
    for grid, count in (Grid(10**4, 10**4, 1, 1), 10**4 + 1), (GRID, 65_536):
        with pytest.raises(InputError, match="fewer realisations"):
            check_request(grid, count, "")
    assert [said(warn_if_few, each, "") for each in (49, 50, 51)] == [["few-realisations"], [], []]


def test_blocks_are_counted_and_their_model_and_neighbours_have_the_mean_gain():
    blocks, gain = Blocks(ensemble_of(), 4, side=8), np.nanmean(GAINS + 0 * HEIGHTS)
    tally = blocks.write(None, None, Monitor())
    close([tally.gain_squared, tally.whole, tally.partial], [gain, 23, 7], 1e-5)
    assert sorted(tally.sample.tolist()) == np.argwhere(np.ones((4, 6))).tolist()[1:]
    model = blocks.model(tally)
    close(
        [model.variance, *model.support[:2]],
        [covariance_matrix([PARTS[0].times(gain), PARTS[1]], np.ones((4, 4), bool), 10, 7).mean(), 40, 28],
        1e-4,
    )
    found = compare_neighbours(blocks, tally, 1, Monitor())
    close(found.independent * found.widths, np.sqrt(2 * (0.5 * gain + 0.25) * 70), 1e-5)
    close([found.width, *found.widths[[0, -1]]], np.array([4, 1, 200]) * 70**0.5)


def test_a_block_larger_than_a_tile_gets_the_mean_of_each_realisation():
    ensemble, written = ensemble_of(), ArraySource.empty(Grid(2, 2, 1, 1))
    Blocks(ensemble, 12, side=5).write_realisations(1, written, Monitor())
    close(written.values, block_means(HEIGHTS + drawn(ensemble, 0), 12), 1e-5)


def test_the_bias_of_slope_is_its_mean_over_the_realisations_less_its_own():
    ensemble = ensemble_of()
    ((_, found),) = terrain_spreads(ensemble, 3, Monitor())
    slopes, spread = [slope_of(HEIGHTS + drawn(ensemble, n), GRID) for n in range(3)], found["slope"]
    close(
        [spread.bias, 2 * spread.half_range],
        [np.mean(slopes, axis=0) - slope_of(HEIGHTS, GRID), spread.high - spread.low],
        atol=1e-3,
    )


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_flood_from_a_point_in_nodata_is_the_same_in_batches_of_realisations(diagonal, monkeypatch):
    monkeypatch.setattr(flood, "RIM_BYTES", 3000)
    ensemble, written = ensemble_of(np.where(COLS < 2, np.nan, normal(18, 24))), ArraySource.empty(GRID)
    sources = WaterSources.of_points(np.array([1.5, 24, 9]), np.array([11.9, 3, -0.5]), "")
    assert (
        np.argwhere(sources.read(Window(9, 1, 9, 23))).tolist() == [[2, 0]]
        and sources.read(GRID.whole).sum() == 1
    )
    areas, wet = Flood(ensemble, 0.3, sources, diagonal=diagonal).write(7, written, Monitor(), side=9), []
    for number in range(7):
        below = ensemble.dem.values + drawn(ensemble, number) < 0.3
        labels = ndimage.label(below | sources.read(GRID.whole), np.ones((3, 3)) if diagonal else None)[0]
        wet.append(below & (labels == labels[11, 1]))
    close(areas, 70 * np.sum(wet, axis=(1, 2)))
    close(written.values, np.mean(wet, axis=0) + 0 * ensemble.dem.values)


@pytest.mark.parametrize(("level", "keys"), [(-4.1, ["flood"]), (-3.9, []), (3.9, []), (4.1, ["flood"])])
def test_a_level_eight_sigma_from_all_the_ground_is_warned_of(level, keys):
    assert said(Flood(ensemble_of(0 * HEIGHTS, PARTS[1:], None), level).write, 1, None) == keys


@pytest.mark.parametrize(("scale", "factor"), [(9, 3), (0.25, 1)])
def test_a_conditioned_realisation_loses_what_is_kriged_from_its_own_cell_means(scale, factor):
    cells, gain = CellGrid((0, 0), (3, 3), (6, 8)), 1 + COLS[:6, :8] / 4
    parts = Component("gaussian", 90, 1.0), Component("exponential", 200, 2.0, False)
    term = SimpleNamespace(
        cells=cells,
        noise=np.zeros(48),
        true=SimpleNamespace(gain=gain),
        done=SimpleNamespace(kriged=20, scale=np.full((6, 8), np.log(scale))),
        kriging=SimpleNamespace(means=np.ravel, field=lambda means: 0.5 * means.reshape(6, 8)),
    )
    scaled, unscaled = (
        RandomField([each], 10, 7, 5, 2 + n).read(GRID.whole, 4) for n, each in enumerate(parts)
    )
    kriged = cells.read(0.5 * (gain * block_means(scaled, 3) + block_means(unscaled, 3)), GRID.whole)
    found = ConditionedField(ensemble_of(parts=parts).errors, term, 5, Monitor()).read(GRID.whole, SIGMA, 4)
    close(found, factor * (SIGMA * scaled + unscaled - kriged), atol=1e-4)


def test_errors_of_larger_pixels_are_repeated_or_interpolated():
    part = Component("nugget", 0, 1.0).resampled(Support(30, 21), Support(10, 7))
    repeated, smooth = (RandomField([part], 10, 7, 1, smooth=each) for each in (False, True))
    starts = set()
    for number in range(12):
        values = repeated.read(GRID.whole, number)
        top, left = (
            int(np.argmax(np.abs(np.diff(values, axis=n)).max(axis=1 - n) > 1e-4)) + 1 for n in (0, 1)
        )
        coarse, inner = values[top::3, left::3], (slice(top + 1, top + 11), slice(left + 1, left + 17))
        close(values[top:, left:], coarse.repeat(3, 0).repeat(3, 1)[: 18 - top, : 24 - left], atol=1e-5)
        close(
            smooth.read(GRID.whole, number)[inner],
            ndimage.map_coordinates(coarse, np.indices((10, 16)) / 3, order=1),
            atol=1e-5,
        )
        starts.add(top)
    assert starts == {1, 2, 3}


def test_an_exponential_beyond_a_cut_is_its_mixture_of_the_wider_gaussians():
    def mixture(distance):
        # exp(−d/a) is the mean of exp(−d²/w²) under the density exp(−w²/4a²) / (a√π).
        return integrate.quad(
            lambda w: np.exp(-((distance / w) ** 2) - (w / 200) ** 2) / 100 / np.pi**0.5, 40, 2000
        )[0]

    distances = np.array([0, 15, 60, 250])
    close(
        levels._beyond(Component("exponential", 300, 2.0), 40, distances),
        [2 * mixture(each) for each in distances],
    )
    spherical, distances = Component("spherical", 900, 2.0), np.array([0, 1, 200, 600])
    found = levels._beyond(spherical, 40, distances)
    close([found[1], *found[2:]], [found[0], *(2 * spherical.correlation(distances[2:]))], atol=4e-3)
    close(found[0], 2 * (1 - 1.5 * 40 / 900 / np.pi**0.5))


@pytest.mark.parametrize("step", [2, 4])
def test_refining_by_the_spline_keeps_this_share_of_each_frequencys_power(step):
    waves = np.exp(1j * np.outer(np.linspace(0, np.pi, 5), np.arange(40)))
    fine = [
        np.convolve(np.kron(each, np.eye(step)[0]), levels.spline_filter(step))[8 * step : 24 * step]
        for each in waves
    ]
    close(levels._spline_gain(step, 5), np.mean(np.abs(fine) ** 2, axis=1))


def test_the_kernel_of_averaged_pixels_has_their_covariance():
    part = Component("exponential", 30, 1.0).resampled(Support(5, 3.5), Support(10, 7))
    (level,) = levels.plan_levels([part], 10, 7)
    wide = np.pad(level.kernel, 3)
    found = [np.sum(wide * np.roll(wide, lag, (0, 1))) for lag in ((0, 0), (1, 0), (0, 1), (2, 2))]
    close(found, covariance([part], np.array([0, 0, 10, 20]), np.array([0, 7, 0, 14])), atol=1e-3)
