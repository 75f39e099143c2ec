"""No result depends on the unit of length: a scene eight times as large, in all three directions, gives the same.

Every number that a job holds is compared, so a formula with a wrong dimension shows wherever it has any effect.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import (
    Component,
    ErrorModel,
    Monitor,
    Options,
    Period,
    analyse_arrays,
    series_arrays,
)
from dem_uncertainty.core.alignment.align import align
from dem_uncertainty.core.alignment.pair import AlignOptions
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.noise.estimate import estimate_noise
from dem_uncertainty.core.noise.patches import NoiseOptions
from dem_uncertainty.core.points.aligning import align_to_points
from dem_uncertainty.core.points.checkpoints import check_points
from dem_uncertainty.core.points.dem_errors import tin_model
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.probing import Heights
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import complete_errors
from dem_uncertainty.core.statistics.density import Density
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain, moved
from support.arrays import mask_of, source
from support.similar import powers

GRID = Grid(140, 160, 10.0, 7.0)
ROWS, COLS = np.indices(GRID.whole.shape)
EAST, NORTH = (COLS + 0.5 - 80) * 10, (70 - ROWS - 0.5) * 7
GROUND = fractal_terrain(GRID, np.random.default_rng(2))
OUTLINES = [
    np.hypot(EAST - x, NORTH - y) < radius
    for x, y, radius in ((300, -100, 210), (-350, 150, 130), (-200, -300, 60))
]


def watched():
    """A monitor whose progress may only go forward, from 0 to 1."""
    reached = [0.0]

    def on_progress(share):
        assert reached[-1] - 1e-9 <= share <= 1 + 1e-9
        reached.append(share)

    return Monitor(on_progress)


def field(seed, *parts):
    return correlated_field(parts, GRID, np.random.default_rng(seed))


def noise(seed):
    steep = 1 + np.hypot(*np.gradient(GROUND, 7, 10))
    return steep * field(seed, Component("gaussian", 25, 0.1)) + field(
        seed + 1, Component("spherical", 400, 0.1)
    )


def test_two_dems():
    rng = np.random.default_rng(0)
    change = -3 * OUTLINES[0] * (1 + (GROUND.mean() - GROUND) / 100) + OUTLINES[1] * (EAST + 350) / 100
    dem = moved(GROUND + noise(1) + change, 0.4, -0.7) + 2 + EAST / 1000
    dem[rng.random(dem.shape) < 0.01] += 2.5
    dem[np.hypot(EAST - 350, NORTH + 60) < 100] = np.nan
    options = Options(outline_sigma=5, period=Period(4, 0.2), density=Density(850, 60))

    def run(scale):
        own = replace(options, outline_sigma=5 * scale)
        found = analyse_arrays(
            scale * dem,
            scale * GROUND,
            (10 * scale, 7 * scale),
            polygons=OUTLINES,
            options=own,
            monitor=watched(),
        )
        assert found.corrected.term and found.model.tails and found.validation.cross_validated
        return found, found.inventory.total_columns()

    found = powers(run, {"measurer", "pieces"})
    assert [
        found[f".1.{name}.0"] for name in ("n_eff", "dh_sigma", "area_m2", "vol_sigma", "mass_sigma")
    ] == [0, 1, 2, 3, 3]


def turned(values, degrees, scale):
    place = (EAST + 1j * NORTH) / (scale * np.exp(1j * np.radians(degrees)))
    return ndimage.map_coordinates(values, [69.5 - place.imag / 7, 79.5 + place.real / 10], cval=np.nan)


ACROSS = EAST * np.cos(np.radians(25)) - NORTH * np.sin(np.radians(25))
PLANTED = {
    "turn": turned(GROUND, 0.6, 1.004) - GROUND,
    "dome": -1.5 * (EAST / 800) ** 2 - 2.5 * (NORTH / 490) ** 2,
    "height": -0.015 * (GROUND - 500),
    "wave": 0.9 * np.sin(2 * np.pi * ACROSS / 330 + 1),
    "stripes": np.random.default_rng(1).normal(0, 0.5, 999)[(ACROSS // 35).astype(int)],
    "curvature": ndimage.gaussian_filter(GROUND, 1.5) - GROUND,
}


@pytest.mark.parametrize("kind", PLANTED)
def test_a_systematic_error(kind):
    dem = GROUND + field(3, Component("gaussian", 25, 0.1)) + PLANTED[kind] + 1

    def run(scale):
        both = (source(scale * each, 10 * scale, 7 * scale) for each in (dem, GROUND))
        found = align(*both, mask_of(~OUTLINES[1]), AlignOptions(), watched())
        assert [each.kind for each in found.record.systematic] == [kind]
        return found

    powers(run)


def test_a_series():
    rates = -0.5 * OUTLINES[0] + 0.2 * OUTLINES[1]
    dems = {
        str(2000 + 3 * n): moved(GROUND + 3 * n * rates + (1 + n % 2) * noise(2 * n), 0.3 * n, -0.2 * n) + n
        for n in range(3)
    }

    def run(scale):
        found = series_arrays(
            {when: scale * each for when, each in dems.items()},
            (10 * scale, 7 * scale),
            polygons=OUTLINES,
            options=Options(check=False, systematic=False),
            monitor=watched(),
        )
        return found, found.rates(GRID.whole)

    powers(run, tolerance=0.01)


def points(count, seed=0):
    rows, cols = np.random.default_rng(seed).uniform(5, (135, 155), (count, 2)).T
    return rows, cols, ndimage.map_coordinates(GROUND, [rows - 0.5, cols - 0.5], mode="wrap")


def test_control_points():
    (rows, cols, z), dem = points(150), moved(GROUND + noise(5), 3.3, -2.2) + EAST / 300

    def run(scale):
        found = align_to_points(
            source(scale * dem, 10 * scale, 7 * scale),
            StableMask(),
            Heights(rows, cols, scale * z, ""),
            None,
            1,
            watched(),
        )
        assert found.control.chosen.words == "an offset, a tilt and a shift"
        return found

    powers(run)


def test_check_points():
    (rows, cols, z), dem = points(500), GROUND + noise(7)
    z[::25] += 2

    def run(scale):
        found = check_points(
            source(scale * dem, 10 * scale, 7 * scale),
            StableMask(),
            Heights(rows, cols, scale * z, ""),
            1,
            watched(),
        )
        return found

    powers(run)


def survey():
    rng = np.random.default_rng(1)
    rows, cols = rng.integers(0, 7, 700) * 20 + rng.uniform(5, 8, 700), rng.uniform(0, 160, 700)
    z = ndimage.map_coordinates(GROUND, [rows - 0.5, cols - 0.5], mode="wrap") + rng.normal(0, 0.2, 700)
    return np.column_stack([10 * cols, -7 * rows]), z


def test_a_tin():
    xy, z = survey()

    def run(scale):
        grid, model = (
            Grid(35, 40, 40 * scale, 28 * scale),
            ErrorModel((Component("exponential", 300 * scale, 0.04 * scale**2),)),
        )
        tin = Tin(scale * xy, scale * z, PointErrors(0.3 * scale, 0.2 * scale, model=model))
        complete_errors(tin, 1, watched(), asked=True)
        return tin.at(scale * (xy + 9)), tin_model(tin, grid, 1, watched())

    powers(run)


def test_a_simulation():
    xy, z = survey()

    def run(scale):
        terrain = Kriging(scale * xy, scale * z, KrigingOptions(trend=1), "", watched())
        predicted, across = terrain.predict(scale * (xy + 9), watched()), terrain.across
        # The level across lines is a variance per distance to the exponent, so this root of it is a length.
        terrain.across = across._replace(level=across.level ** (1 / (2 - across.exponent)))
        return terrain, predicted

    assert powers(run)[".0.across.level"] == 1


def test_noise_from_one_dem():
    dem = GROUND / 50 + field(9, Component("gaussian", 20, 0.04))

    def run(scale):
        return estimate_noise(
            source(scale * dem, 10 * scale, 7 * scale),
            options=NoiseOptions(shapes=("gaussian",)),
            monitor=watched(),
        )

    powers(run)
