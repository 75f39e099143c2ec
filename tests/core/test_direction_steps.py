"""Finding a wave or a direction in a map of cell means, and the search that tunes it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, Monitor
from dem_uncertainty.core.estimation import directions
from support.arrays import close, normal

ROWS, COLS = np.indices((60, 70))


def cells_with(image, sides=(7.0, 10.0)):
    return SimpleNamespace(image=lambda: image, sides=np.array(sides), means=image.ravel())


def across(azimuth):
    return COLS * 10 * np.cos(np.radians(azimuth)) + ROWS * 7 * np.sin(np.radians(azimuth))


@pytest.mark.parametrize(("azimuth", "size"), [(25, 1), (110, 0.5), (70, 0.35)])
def test_a_waves_length_direction_and_share_come_back(azimuth, size):
    found = directions.strongest_wave(
        cells_with(size * np.sin(2 * np.pi * across(azimuth) / 90) + normal(60, 70))
    )
    if size < 0.4:
        assert found is None
    else:
        close(found[2], size**2 / (size**2 + 2), 0.15)
        close([found[0], found[1] % 180], [90, azimuth], 0.03)


@pytest.mark.parametrize(("azimuth", "ratio"), [(30, 0.6), (-50, 0.7), (0, 0.85)])
def test_a_stretched_map_shows_its_azimuth_and_contrast(azimuth, ratio):
    # A smooth map's squared jumps go with the square of the stretched distance.
    rows, cols = np.indices((400, 280))
    along, square = Component("gaussian", 1, 1, azimuth=azimuth).axes(10.0 * cols, -7.0 * rows)
    smooth = ndimage.gaussian_filter(normal(512, 512), 4, mode="wrap")
    image = ndimage.map_coordinates(smooth, [along * ratio / 7 % 511, square / 7 % 511])
    found = directions._stretch(image, np.array([7.0, 10.0]))
    expected = pytest.approx(azimuth, abs=8), pytest.approx(ratio**2, abs=0.08)
    assert found == (expected if ratio < 0.8 else None)


def test_each_step_of_the_search_changes_one_thing_both_ways():
    search = directions._Search(
        SimpleNamespace(covariance=np.ones_like, trend=np.ones((3, 1))), 1000, Monitor()
    )
    streak, wave = (
        Component("gaussian", 900, 2.0, azimuth=40, **more) for more in ({"ratio": 0.4}, {"wavelength": 90})
    )

    def steps(each):
        found = [
            [(c.variance, c.range, c.azimuth, c.ratio, c.wavelength) for c in both]
            for both in search._steps(each, 3)
        ]
        return np.array(found) - (2, 900, 40, each.ratio, each.wavelength)

    close(
        steps(streak)[:, 0],
        [[14, 0, 0, 0, 0], [0, 1600, 0, 0, 0], [6, 1600, 0, 0, 0], [0, 0, 36, 0, 0], [0, -540, 0, 0.6, 0]],
        atol=1e-9,
    )
    close(
        steps(streak)[[0, 2, 4], 1],
        [[-1.75, 0, 0, 0, 0], [-1.5, -675, 0, 0, 0], [0, 2700, 0, -0.3, 0]],
        atol=1e-9,
    )
    close(steps(wave)[3:, 1], [[0, 0, -9, 0, 0], [0, 0, 0, 0, 90 * (4**-0.12 - 1)]], atol=1e-9)


def test_the_search_starts_from_the_same_variance_and_area():
    model = Component("nugget", 0, 1.0), Component("spherical", 400, 3.0, False)
    starts = list(
        directions._starts(cells_with(np.sin(2 * np.pi * across(25) / 90) + 0.7 * normal(60, 70)), model, [1])
    )
    close([[each[0].variance, sum(c.variance for c in each)] for each in starts], [[1, 4]] * len(starts))
    close(
        [(each[2].variance, each[2].range) for each in starts[:3]],
        [(2.25, 360), (2.7, 360), (1.8, 1440)],
        0.1,
    )
    stretched = next(
        iter(
            each[1]
            for each in directions._starts(cells_with(np.sin(across(25) / 200)), model, [1])
            if len(each) == 2
        )
    )
    close([stretched.range**2 * stretched.ratio, stretched.ratio], [400**2, 0.15])


@pytest.mark.parametrize(
    ("cells", "start", "tuned", "found"),
    [(100, 10.1, 35.1, True), (99, 50, 50, False), (100, 9.9, 50, False), (100, 20, 34.9, False)],
)
def test_a_direction_must_gain_thirty_beyond_the_tuned_round_model(cells, start, tuned, found, monkeypatch):
    model = (Component("gaussian", 400, 1.0),)
    streak = (replace(model[0], ratio=0.5, azimuth=200),)
    levels = {(False, 1): 3, (False, 2): 8, (True, 1): 3 + start, (True, 2): 3 + tuned}
    monkeypatch.setattr(directions, "_starts", lambda *_: [streak])
    monkeypatch.setattr(
        directions._Search, "_likelihood", lambda _, each: levels[each[0].directed, each[0].variance]
    )
    monkeypatch.setattr(directions._Search, "tuned", lambda _, each, rounds: (each[0].times(2),))
    own = SimpleNamespace(covariance=np.ones_like, trend=np.ones((3, 1)), size=50, means=range(cells))
    expected = (replace(streak[0], azimuth=20, variance=2),) if found else model
    assert directions.with_directions(own, model, 1e4, Monitor()) == expected


def test_tuning_climbs_to_the_top_and_leaves_short_ranges(monkeypatch):
    def likelihood(_, model):
        return (
            -300 * (np.log(model[1].range / 3000) ** 2 + np.log(model[1].variance / 0.3) ** 2)
            + model[0].variance
        )

    monkeypatch.setattr(directions._Search, "_likelihood", likelihood)
    search = directions._Search(
        SimpleNamespace(covariance=np.ones_like, trend=np.ones((3, 1)), size=50), 1e4, Monitor()
    )
    short, long = search.tuned((Component("gaussian", 49, 1.0), Component("gaussian", 60, 2.0)), 5)
    close([short.variance, long.range, long.variance], [1, 3000, 0.3], 0.1)


def test_a_map_that_is_only_rough_or_has_under_two_cycles_has_no_wave():
    assert (
        directions.strongest_wave(cells_with(ndimage.gaussian_filter(normal(60, 70), 5, mode="wrap"))) is None
    )
    mixed = 3 * np.cos(2 * np.pi * (COLS - 34.5) / 70) + np.sin(2 * np.pi * across(25) / 90)
    assert directions.strongest_wave(cells_with(mixed))[0] == pytest.approx(90, rel=0.03)
