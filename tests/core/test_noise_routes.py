"""The spectrum, its shoulder and its ceiling, and which of them or the patches gives the finding."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.noise import (
    bands,
    edits,
    estimate,
    patch_fit,
    remarks,
    shoulder,
    spectrum,
    tries,
)
from dem_uncertainty.core.noise.finding import Finding, Route
from dem_uncertainty.core.noise.groups import Groups
from dem_uncertainty.core.noise.patches import NoiseOptions
from dem_uncertainty.core.noise.spectrum import Relief, Spectrum
from support.arrays import close, evenly, mountains, normal, said, source

ASPECT, PATCHES = 10 / 7, normal(60, 11, 11) + np.cumsum(normal(60, 11, 11, seed=1), axis=1)


def spectrum_of(variances, error=0.01, every=1):
    relief = Relief(np.sqrt(variances), np.full(len(variances), error))
    return Spectrum(relief, relief, (10.0 * every, 7.0 * every), every, 10**5, 1, 1)


TERRAIN = bands.of_terrain(1.1, ASPECT) / bands.of_terrain(1.1, ASPECT)[3]


@pytest.mark.parametrize(("shape", "width"), [("nugget", 0), ("gaussian", 0.4 * 1.2**4)])
def test_a_shoulder_on_an_exact_spectrum_gives_its_noise(shape, width):
    noise = 9 * bands.of_noise(shape, width, ASPECT)
    found = shoulder.fit_shoulder(spectrum_of(TERRAIN + noise), (shape,))
    close([found.sigma, found.width], [3, width * 70**0.5], 0.03)
    assert 0.5 < found.ratio / (noise / TERRAIN)[:9].max() < 2
    rows = [
        np.log((TERRAIN + noise) / bands.of_terrain(hurst, ASPECT))[:9].var() * 9 / (4 * 0.0026)
        + ((hurst - 1.15) / 0.3) ** 2
        for hurst in np.arange(0.4, 1.85, 0.1)
    ]
    close(found.gain, min(rows), atol=1)
    assert found.clear and shoulder.fit_shoulder(spectrum_of((TERRAIN + noise)[:4]), (shape,)) is None


def test_a_smoothed_dem_has_only_smooth_noise():
    widths = [width for _, width in shoulder._noises(("gaussian", "nugget"), 8)]
    assert 2 <= widths[0] < 2.4 and 4 < widths[-1] <= 4.8


def test_noise_limits_the_resolution_where_it_is_half_of_the_relief():
    noise, found = (
        9 * bands.of_noise("gaussian", 0.8, ASPECT) + 0.5 * bands.of_noise("nugget", 0, ASPECT),
        Finding(Route.PATCHES, "gaussian", 9, 0.8 * 70**0.5, 0.5),
    )
    result = estimate.NoiseEstimate(found, spectrum_of(TERRAIN + noise), (), Grid(9, 9, 10, 7))
    close(result.in_bands, noise)
    crossing = np.exp(np.interp(0, np.log(TERRAIN / noise)[1:], np.log(bands.WAVELENGTHS[1:])))
    close([result.limits["noise"], result.limits["the size of its pixels"]], [crossing * 70**0.5, 20])
    assert [estimate._is_minor(found, spectrum_of(noise * each), None) for each in (19, 21)] == [False, True]


def test_a_bound_is_the_relief_up_to_where_it_grows_as_terrain_does():
    own = spectrum_of(TERRAIN, 0.1)
    found = estimate._of_ceiling(own, 0.1, "gaussian")
    close(
        [own.level_band, found.sigma**2, found.width],
        [3, (TERRAIN[:4].sum() + 3) * np.exp(0.329), 70**0.5 * 2**0.5],
    )
    level = np.where(np.arange(11) > 3, TERRAIN / 2**1.1, TERRAIN)
    assert (
        spectrum_of(level).level_band == 6 and spectrum_of(level * 1.5 ** (np.arange(11) > 3)).level_band == 4
    )


def test_a_bands_error_follows_its_independent_values_and_ends_the_spectrum():
    found = spectrum._relief([np.r_[3 * np.abs(evenly(500)), np.nan]] * 11)
    close([found.amplitude, found.error], [np.full(5, 3), bands.WAVELENGTHS[:5] / 1100**0.5], 1e-3)


def test_voids_are_bridged_smoothly_and_water_and_drawn_out_ground_are_not_counted():
    rows, cols = np.indices((60, 64))
    ground, hole = (
        500 + 3 * rows - cols + 5 * np.sin(rows / 6) * np.cos(cols / 7),
        np.hypot(rows - 30, cols - 30) < 4,
    )
    close(spectrum.filled(np.where(hole, np.nan, ground), Monitor()), ground, atol=0.3)
    tile = normal(60, 64)
    tile[:20, :20], tile[40:] = 7, tile[40]
    assert (edits.water(tile) == (rows < 20) & (cols < 20)).all()
    drawn = edits.drawn_out(tile)
    assert drawn[42:].all() and not drawn[:36, 26:].any()
    assert spectrum._split(tile, 1, Monitor()).shape[1] == np.sum(~drawn & ~edits.water(tile))


@pytest.mark.parametrize("degrees", [0, 30, 110])
def test_the_grain_of_stripes_is_one_way_in_any_direction(degrees):
    rows, cols = np.indices((15, 15))
    sin, cos = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    down, across, both = (each.mean() for each in edits._grain(np.sin(0.9 * (rows * sin + cols * cos))))
    close(np.array([down, across, both]) / (down + across), [sin**2, cos**2, sin * cos], atol=0.01)


@pytest.mark.parametrize("factor", [3, 4.5])
def test_the_spacing_of_the_nodes_shows_in_a_dem_that_was_enlarged(factor):
    places = np.indices((120, 120)) / factor
    linear, repeated = (ndimage.map_coordinates(normal(50, 50), places, order=each) for each in (1, 0))
    close(
        [edits.stretch(linear), edits.repeats(repeated), edits.stretch(normal(120, 120))],
        [factor, factor, 1],
        0.03,
    )


def attempt_with(void=0, width=1.0, information=0, error=0.1):
    solution = SimpleNamespace(width=np.array([width]), information=information, error=error)
    return patch_fit.Attempt(
        NoiseOptions(every=3),
        True,
        SimpleNamespace(counts=np.array([10, void, 20]), mostly_terraced=False),
        solution,
    )


@pytest.mark.parametrize(
    ("first", "hopeful", "changes"),
    [
        (attempt_with(20, information=31), True, []),
        (attempt_with(information=33), True, [{"side": 7}]),
        (attempt_with(information=33), False, []),
        (attempt_with(21), False, [{"side": 7}]),
        (attempt_with(width=3.1), True, [{"every": 6}, {"shapes": ("nugget",)}]),
        (attempt_with(width=3.1, error=0.21), False, []),
    ],
)
def test_a_failed_try_suggests_smaller_or_coarser_patches(first, hopeful, changes):
    assert tries._further_tries(first, hopeful=hopeful) == [
        replace(first.options, **each) for each in changes
    ]


@pytest.mark.parametrize(
    ("width", "sigma", "found"), [(24, 2, False), (26, 2, True), (26, 3.6, False), (26, 1.1, False)]
)
def test_terrain_of_a_power_law_is_tried_for_wide_noise_and_kept_if_the_shoulder_agrees(width, sigma, found):
    first = attempt_with()
    first.solution.fit = SimpleNamespace(curved=True)

    def attempt(options, monitor, curved=True):
        assert options.every == 3
        return replace(
            first, finding=None if curved else Finding(Route.POWER_LAW, "gaussian", sigma**2, 9, 0)
        )

    tried = tries.try_in_turn(
        attempt,
        NoiseOptions(),
        spectrum_of(TERRAIN, every=3),
        SimpleNamespace(sigma=2, width=width),
        Monitor(),
    )
    assert (tried[-1].finding is not None) == found


@pytest.mark.parametrize(("every", "side"), [(1, 4), (3, 3)])
def test_noise_too_fine_to_measure_is_given_the_area_of_the_pixel_that_it_came_from(every, side, monkeypatch):
    asked = []
    monkeypatch.setattr(tries, "try_patches", lambda *given: asked.append(given[3].every) or attempt_with())
    white = Finding(Route.PATCHES, "nugget", 1, 0, 0)
    found = tries.on_own_pixels(
        source(PATCHES[0], 10, 7),
        None,
        NoiseOptions(every=4),
        white,
        spectrum_of(TERRAIN, every=every),
        Monitor(),
    )
    close(2 * np.pi * found.width**2, 70 * side**2)
    assert asked == [2] * (every == 1)


@pytest.mark.parametrize(
    ("errors", "hidden", "keys"),
    [
        ((0.039, 0.079), 3.9, []),
        ((0.041, 0), 1, ["weak-evidence"]),
        ((0, 0.081), 4.1, ["weak-evidence", "unlike-terrain"]),
    ],
)
def test_an_uncertain_estimate_and_one_far_below_the_ceiling_are_warned_of(errors, hidden, keys):
    found = Finding(Route.PATCHES, "gaussian", 9, 1, 0, *errors)
    assert said(remarks._of_estimate, "", found, SimpleNamespace(ceiling=3 * hidden)) == keys


@pytest.mark.parametrize(
    ("patches", "clear", "smooth", "route", "sigma"),
    [
        (3.5, 3, False, Route.PATCHES, 3.5),
        (1.6, 3, False, Route.SHOULDER, 3),
        (3.5, 3, True, Route.SHOULDER, 3),
        (5.5, 3, True, Route.PATCHES, 5.5),
        (None, 3, False, Route.SHOULDER, 3),
        (None, None, False, Route.BOUND, None),
    ],
)
def test_patches_count_unless_the_shoulder_shows_more_or_knows_a_smooth_dem_better(
    patches, clear, smooth, route, sigma, monkeypatch
):
    own = spectrum_of(TERRAIN * np.where(smooth & (np.arange(11) < 4), 1e-3, 1))
    finding = patches and Finding(Route.PATCHES, "gaussian", patches**2 - 0.75, 20, 0.75)
    attempt = SimpleNamespace(
        finding=finding, patches=SimpleNamespace(step=3), faded=True, options=NoiseOptions()
    )
    monkeypatch.setattr(estimate, "measure_spectrum", lambda *_: own)
    monkeypatch.setattr(
        estimate,
        "fit_shoulder",
        lambda *_: shoulder.Shoulder(clear or 3, 0.29 if clear else 0.31, "gaussian", 9, 0, 8, 2),
    )
    monkeypatch.setattr(estimate, "try_in_turn", lambda *_: [attempt])
    monkeypatch.setattr(remarks, "comment", lambda *_: None)
    found = estimate.estimate_noise(source(normal(9, 9))).finding
    assert (found.route, found.sigma, found.rounding) == (route, pytest.approx(sigma or own.ceiling), 0.75)


def test_a_smooth_dem_is_tried_on_pixels_half_its_cutoff_apart():
    own = SimpleNamespace(cutoff=7.9, every=3)
    tried = tries.try_in_turn(
        lambda options, _: SimpleNamespace(
            options=options,
            finding=1,
            solution=None,
            patches=SimpleNamespace(mostly_terraced=True, counts=None),
        ),
        NoiseOptions(),
        own,
        None,
        Monitor(),
    )
    assert tried[0].options.every == 12


def test_the_spectrum_on_every_few_pixels_is_that_of_the_thinned_dem(monkeypatch):
    heights, widths = mountains(128)[:, :121] + normal(128, 121), 5 + np.arange(128.0) / 16
    found = spectrum._on_every(
        ArraySource(heights, Grid(128, 121, 9, 7, widths, 7 + 0 * widths)), 2, NoiseOptions(), Monitor()
    )
    thinned = spectrum._on_every(source(heights[::2, ::2], 18, 14), 1, NoiseOptions(), Monitor())
    assert (found.spacing, found.pixels) == ((18, 14), 64 * 61)
    close(
        [found.typical.amplitude[:4], found.gentle.amplitude[:4]],
        [thinned.typical.amplitude[:4], thinned.gentle.amplitude[:4]],
        1e-4,
    )
    close((found.typical.error[0] / found.gentle.error[0]) ** 2, 0.3, 0.15)
    for name, value in ("WHOLE", 99), ("TILE", 32), ("ENOUGH", 3000):
        monkeypatch.setattr(spectrum, name, value)
    assert spectrum._on_every(source(mountains(128)), 1, NoiseOptions(), Monitor()).pixels == 3 * 32**2


def test_a_steep_plane_adds_nothing_to_any_band():
    rows, cols = np.indices((64, 64))
    plain, tilted = (
        spectrum._split(normal(64, 64) + each, 1, Monitor()) for each in (0, 90 * rows - 40 * cols)
    )
    close(tilted, plain, atol=2e-3)
    # A band counts where the square of one and a half wavelengths, and a pixel, is nearly all on the tile.
    shares = np.convolve(np.ones(64), np.ones(15) / 15, "same")
    assert (np.isfinite(plain[5]) == (np.outer(shares, shares).ravel() > 0.85)).all()


def test_patches_far_smoother_than_the_quiet_ones_are_too_smooth():
    patches = normal(11, 11) * np.array([0.49, 0.51, 2, 2, 2, 9, 9])[:, None, None]
    assert edits.too_smooth(patches, np.arange(7) > 1).tolist() == [True] + [False] * 6


@pytest.mark.parametrize(("clear", "scatter", "count"), [(30, 1.9, 0), (29, 1.9, 1), (30, 2.1, 1)])
def test_few_clear_patches_and_much_scatter_are_weak_evidence(clear, scatter, count):
    solution = SimpleNamespace(
        groups=Groups(None, np.full(50, 9)),
        textured=np.arange(50) >= clear,
        regressions=([SimpleNamespace(scatter=scatter)],),
        converged=True,
    )
    assert said(remarks._of_solution, "", solution) == ["weak-evidence"] * count


@pytest.mark.parametrize(("other", "drawn"), [(0.17, True), (0.19, False)])
def test_a_patch_is_drawn_out_if_it_bends_along_by_three_hundredths_of_its_bend_across(other, drawn):
    rows, cols = np.indices((12, 12))
    assert (
        edits.interpolated(5 * (np.sin(np.pi * rows / 4) + other * np.sin(np.pi * cols / 4))[None])[0]
        == drawn
    )


@pytest.mark.parametrize(
    ("repeats", "faded", "every"), [(1, 0, 1), (2.05, 0, 2), (2.2, 0, 3), (1, 8, 4), (1, 5, 1)]
)
def test_repeated_or_very_smooth_heights_are_measured_again_on_fewer_pixels(
    repeats, faded, every, monkeypatch
):
    own = replace(spectrum_of(TERRAIN * 1e-3 ** (faded - np.arange(11.0)).clip(0)), repeats=repeats)
    monkeypatch.setattr(
        spectrum, "_on_every", lambda _, every, *__: own if every == 1 else spectrum_of(TERRAIN, every=every)
    )
    found = spectrum.measure_spectrum(None, None, Monitor())
    assert (found.every, found.repeats) == (every, repeats)
