"""Alignment to points against planted truth, the finding of tracks, and the ASPRS figures by hand."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from dem_uncertainty.core import Component, InputError, Monitor
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.points.aligning import align_to_points
from dem_uncertainty.core.points.checkpoints import share_of_shift
from dem_uncertainty.core.points.folds import find_tracks, folds
from dem_uncertainty.core.points.probing import Heights, Probe, at_points
from dem_uncertainty.core.points.standard import Terms, assess, vegetated
from dem_uncertainty.core.synthetic.surfaces import correlated_field, moved
from support.arrays import mountains, source, square

SIZE, NOISE = 160, 0.3
DOWN, ACROSS = np.indices((SIZE, SIZE)) / SIZE - 0.5


def truth_at(ground, rows, cols):
    return map_coordinates(ground, [rows - 0.5, cols - 0.5], mode="wrap")


def aligned(seed, count, shift=(0, 0), warp=0.0, ground=None, places=None, spoil=0.0, monitor=None):
    """The result for a DEM that must move by `shift` and 1.5 m up, and its true RMSE afterwards."""
    rng, ground = np.random.default_rng(seed), mountains(SIZE) if ground is None else ground
    noisy = ground + correlated_field([Component("gaussian", 25, NOISE**2)], square(SIZE), rng)
    dem = source(moved(noisy, shift[1] / 10, -shift[0] / 10) - 1.5 + warp)
    rows, cols = rng.uniform(15, SIZE - 15, (2, count)) if places is None else places
    points = Heights(rows, cols, truth_at(ground, rows, cols) + spoil, "points")
    result = align_to_points(dem, StableMask(), points, None, 1, monitor or Monitor())
    rows, cols = rng.uniform(15, SIZE - 15, (2, 2000))
    misses = at_points(result.dem, StableMask(), rows, cols, Monitor()).heights - truth_at(ground, rows, cols)
    return result, np.sqrt(np.nanmean(misses**2))


def test_the_probe_is_the_moved_dem_at_any_shift():
    rows, cols = np.random.default_rng(0).uniform(30, SIZE - 30, (2, 50))
    surface = 3 * (SIZE * DOWN) ** 2 / 100 - 2 * SIZE * ACROSS
    probe = Probe(source(surface), rows, cols, Monitor())
    for shift in ([0, 0], [3.3, -3.3], [-20.6, 11.2]):
        down, across = rows - 0.5 - shift[0] - SIZE / 2, cols - 0.5 - shift[1] - SIZE / 2
        heights, rise = probe.at(np.array(shift))
        np.testing.assert_allclose(
            [heights, *rise], [0.03 * down**2 - 2 * across, 0.06 * down, -2 + 0 * down], atol=3e-3
        )


@pytest.mark.parametrize(
    ("count", "shift", "warp", "words"),
    [
        (4, (12, -9), 5 * ACROSS, "an offset"),
        (200, (0, 0), 0, "an offset"),
        (10, (0, 0), 5 * ACROSS, "an offset and a tilt"),
        (12, (12, -9), 0, "an offset and a shift"),
        (80, (130, -90), 0, "an offset and a shift"),
        (60, (0, 0), 10 * (DOWN**2 + ACROSS**2), "an offset, a tilt and a dome"),
        (60, (-7, 4), 3 * DOWN - 10 * (DOWN**2 + ACROSS**2), "an offset, a tilt, a shift and a dome"),
    ],
)
def test_only_what_the_points_support_is_fitted(count, shift, warp, words):
    result, error = aligned(1, count, shift, warp)
    assert result.control.chosen.words == words
    if count > 4:
        assert (
            error < 1.6 * NOISE
            and (
                np.abs(np.subtract(result.record.shift, (*shift, 1.5)))
                < 3 * np.nan_to_num(result.sigmas, nan=1)
            ).all()
        )


def test_sigma_is_the_spread_and_the_accuracy_is_that_at_new_points_not_that_of_the_fit():
    results, errors = zip(*(aligned(seed, 16, (12, -9), 4 * ACROSS) for seed in range(25)))
    scores = np.array([(np.array(each.record.shift) - (12, -9, 1.5)) / each.sigmas for each in results])
    assert 0.6 < np.sqrt(np.nanmean(scores**2)) < 1.3
    quoted, fitted = (
        np.sqrt(np.mean([getattr(each, name) ** 2 for each in results])) for name in ("left_out", "after")
    )
    assert 0.9 < quoted / np.sqrt(np.mean(np.square(errors))) < 1.25 and fitted < 0.85 * quoted


def test_an_offsets_own_error_is_in_the_model_and_one_of_five_left_out_misses_by_a_quarter_more():
    result, _ = aligned(2, 5)
    assert result.left_out.std() == pytest.approx(result.after.std() * 5 / 4, rel=0.06)
    shared = result.model.components[-1]
    assert (
        shared.variance == pytest.approx(result.sigmas[2] ** 2, rel=1e-3) and shared.correlation(1600) > 0.8
    )


@pytest.mark.parametrize("count", [6, 40, 400])
def test_blunders_are_listed_and_not_obeyed(count):
    spoil, monitor = np.zeros(count), Monitor()
    spoil[: max(count // 8, 1)] = 30
    result, error = aligned(3, count, (12, -9) if count > 6 else (0, 0), spoil=spoil, monitor=monitor)
    assert (
        (result.blunder == (spoil > 0)).all() and error < 1.6 * NOISE and result.figures["RMSE"] < 2 * NOISE
    )
    assert f"{max(count // 8, 1)} of the {count} points" in "".join(monitor.warnings)


def test_noise_on_a_plain_gives_no_shift_and_a_ridge_only_one_across_it():
    monitor = Monitor()
    for seed in range(6):
        assert not any(aligned(seed, 60, ground=100 + 0 * DOWN, monitor=monitor)[0].record.shift[:2])
    result, _ = aligned(1, 300, (12, -9), ground=40 * np.sin(8 * np.pi * ACROSS), monitor=monitor)
    np.testing.assert_allclose(result.record.shift[:2], (12, 0), atol=0.3)
    assert np.isnan(result.sigmas[1]) and "shift along the relief cannot be measured" in "".join(
        monitor.warnings
    )


def test_points_in_one_corner_give_no_tilt_to_extrapolate():
    monitor, places = Monitor(), np.random.default_rng(4).uniform(5, 30, (2, 200))
    bump = 2 * np.exp(-((DOWN + 0.5) ** 2 + (ACROSS + 0.5) ** 2) / 0.02)
    assert not aligned(4, 0, warp=bump, places=places, monitor=monitor)[0].record.tilt
    assert "too small a part" in "".join(monitor.warnings)


def crossing_tracks(rng, count=1500):
    """Six that cross, each a pair of beams, with a gap under a cloud."""
    track, along = rng.integers(6, size=count), rng.uniform(15, SIZE - 15, count)
    across = 30 + 20 * track + (along - 80) * 0.17 * (-1) ** track + rng.choice([0, 0.2], count)
    kept = np.abs(along - 60) > 6
    return track[kept], np.array([along, across])[:, kept]


def test_tracks_are_found_and_scattered_points_have_none():
    rng = np.random.default_rng(5)
    track, places = crossing_tracks(rng)
    table = np.histogram2d(track, find_tracks(places.T), 6)[0]
    assert table.max(axis=1).sum() > 0.93 * len(track) and len(set(table.argmax(axis=1))) == 6
    assert (
        find_tracks(rng.random((500, 2))) is None
        and find_tracks(np.indices((20, 20)).reshape(2, -1).T) is None
    )
    assert folds(rng.random((500, 2))).words == "each of 16 blocks"
    assert folds(places.T, np.array(list("abcabc"))[track]).words == "each of 3 tracks"
    assert "stretches" in folds(places.T[track == 0]).words


def test_a_bias_of_each_track_shows_in_the_offsets_sigma_and_the_accuracy():
    track, places = crossing_tracks(np.random.default_rng(6))
    biases = np.array([0.9, -1.1, -0.4, 1.2, -0.8, 0.2])
    result, _ = aligned(6, 0, (12, -9), places=places, spoil=biases[track])
    assert result.control.chosen.words == "an offset and a shift"
    assert 0.8 < result.sigmas[2] / (biases.std(ddof=1) / 6**0.5) < 1.6
    assert result.figures["RMSE"] > 1.1 * np.hypot(biases.std(), NOISE)


@pytest.mark.parametrize("shift", [0, 15])
def test_the_share_of_a_shift_is_that_of_the_mean_square(shift):
    rng, ground, monitor = np.random.default_rng(7), mountains(SIZE), Monitor()
    rows, cols = rng.uniform(10, SIZE - 10, (2, 600))
    noise, dem = rng.normal(0, 3, 600), moved(ground, 0, -shift / 10)
    points = Heights(rows, cols, truth_at(ground, rows, cols) + noise, "points")
    residuals = truth_at(dem, rows, cols) - points.z
    share = share_of_shift(source(dem), points, residuals, 1, monitor)
    assert share == pytest.approx(1 - np.mean(noise**2) / np.mean(residuals**2), abs=0.03)
    assert ("aligntopoints" in "".join(monitor.warnings)) == bool(shift)


def assessed(bare, green=(), **terms):
    monitor, cover = Monitor(), np.r_[np.zeros(len(bare)), np.ones(len(green))]
    return assess(np.r_[bare, green], cover, Terms(**terms), monitor), " ".join(monitor.warnings)


def test_the_check_points_own_error_is_added_and_only_open_ground_passes_or_fails():
    result, warnings = assessed([0.04, -0.04] * 15, [0.5] * 30, survey=0.03, target=0.06)
    assert [each.accuracy for each in result.covers] == pytest.approx([0.05, 0.5009], abs=1e-4)
    assert (
        "(NVA) is an RMSE of 5.0 cm, from 30" in result.statement
        and "meets the 6 cm class" in result.statement
    )
    assert not warnings
    assert "does not meet the 4.5 cm" in assessed([0.04, -0.04] * 15, survey=0.03, target=0.045)[0].statement


@pytest.mark.parametrize(
    ("bare", "green", "survey", "words"),
    [
        ([0.0] * 29, [], 0.01, "29 non-vegetated"),
        ([0.0] * 30, [0.1] * 29, 0.01, "29 vegetated"),
        ([0.0] * 30, [], 0.051, "not twice as accurate"),
        ([0.0] * 30, [], None, "own error is not known"),
        ([0.026] * 30, [], 0.01, "over a quarter"),
        ([0.0] * 29 + [-0.31], [], 0.01, "1 non-vegetated point(s) miss"),
    ],
)
def test_each_shortcoming_by_the_standard_is_named(bare, green, survey, words):
    result, warnings = assessed(bare, green, survey=survey, target=0.1)
    assert words in warnings and len(result.shortcomings()) == 1
    assert ("meets" in result.statement) == (len(bare) == 30 and survey is not None)


def test_land_covers_are_understood_or_asked_for():
    def flags(labels, named="", field="cover"):
        return np.nan_to_num(vegetated(np.array(labels), named, field, Monitor()), nan=-1).tolist()

    assert flags(["NVA", "VVA", "Non-vegetated", "Forest", "bare earth", ""]) == [0, 1, 0, 1, 0, -1]
    assert flags(["1.0", "2", "3"], "1; 3") == [1, 0, 1] and flags(["1", "0"], field="is_veg") == [1, 0]
    for labels, named, words in (
        (["1", "0"], "", "not clear whether '0'"),
        (["a", "b"], "c", "No point has 'c'"),
    ):
        with pytest.raises(InputError, match=words):
            flags(labels, named)
