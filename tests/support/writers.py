"""Each algorithm that writes a model or a precision raster, run on planted errors, and many draws of those errors."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain

from .arrays import rho, square
from .files import NORTH, WEST, box, read_features, write_features, write_model, write_raster

# Readers work on SIDE × SIDE pixels of 10 m. What is fitted, is fitted on a wider scene.
SIDE, WIDE, DRAWS = 72, 300, 150
SMOOTH, WHITE = Component("gaussian", 30, 1.0), Component("nugget", 0, 1.0)
EXTENT = f"{WEST},{WEST + 10 * SIDE},{NORTH - 10 * SIDE},{NORTH} [EPSG:32632]"
CELLS = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) * 10


class Written(NamedTuple):
    """The files, and draws of the true errors of one DEM and of a difference, on 10 m pixels."""

    model: str
    precision: str
    dem: np.ndarray
    difference: np.ndarray


def field(parts, side, seed):
    return correlated_field(parts, square(side), np.random.default_rng(seed))


def draws(*parts):
    return np.array([field(parts, SIDE, seed) for seed in range(DRAWS)])


def of_one_dem(result, errors, precision="OUTPUT_PRECISION"):
    """Its difference with another such DEM has independent errors of each."""
    return Written(result["OUTPUT_MODEL"], result.get(precision), errors, errors - np.roll(errors, 1, axis=0))


def hills(slope=5):
    return fractal_terrain(square(WIDE), np.random.default_rng(1), slope)


def points(folder, south_east, z):
    places = [f"POINT({WEST + east} {NORTH - south})" for south, east in south_east]
    return write_features(folder / "points.gpkg", places, z=list(map(float, z)))


def analyse(run, folder):
    dems = {
        name: write_raster(folder / f"{name}.tif", hills() + field([SMOOTH], WIDE, n))
        for n, name in enumerate(("DEM", "REFERENCE"))
    }
    return of_one_dem(
        run("analyse", **dems, SHIFT=False, SAME_PRECISION=True, OUTPUT_REPORT=None), draws(SMOOTH)
    )


def precision(run, folder):
    """Its model holds no correlation, and says so. The other DEM is exact."""
    inputs = {
        "DIFFERENCE": write_raster(folder / "d.tif", field([WHITE], WIDE, 2)),
        "TERRAIN": write_raster(folder / "t.tif", hills()),
    }
    result = run("precision", **inputs, OUTPUT_PLOT=None)
    return Written(result["OUTPUT_MODEL"], result["OUTPUT"], draws(WHITE), draws(WHITE))


def correlation(run, folder):
    result = run(
        "correlation",
        DIFFERENCE=write_raster(folder / "d.tif", field([SMOOTH, WHITE], WIDE, 3)),
        OUTPUT_PLOT=None,
    )
    return Written(result["OUTPUT_MODEL"], None, draws(SMOOTH, WHITE), draws(SMOOTH, WHITE))


def correct(run, folder):
    """Its precision raster is of what remains. Beside any other raster, it stands for the errors as they were."""
    parts = [SMOOTH, Component("spherical", 200, 0.5)]
    model = write_model(
        folder / "m.json", ("gaussian", 30, 1), ("spherical", 200, 0.5), subject="difference", support=10
    )
    inputs = {
        "DIFFERENCE": write_raster(folder / "d.tif", field(parts, SIDE, 8)),
        "UNSTABLE": write_features(folder / "u.gpkg", [box(30, 30, 8, 8)]),
    }
    result = run("correct", **inputs, MODEL=model, OUTPUT_PLOT=None)
    assert "was removed" in result.log
    return Written(model, result["OUTPUT_PRECISION"], draws(*parts), draws(*parts))


def _surveyed(folder):
    places = np.random.default_rng(4).uniform(20, 10 * WIDE - 20, (15_000, 2))
    ramp = (np.indices((WIDE, WIDE)).T + 0.5) @ [3.0, 2.0]
    dem = write_raster(folder / "dem.tif", ramp.T + field([SMOOTH], WIDE, 4))
    return {
        "DEM": dem,
        "POINTS": points(folder, places, places @ [0.3, 0.2]),
        "OUTPUT": None,
        "OUTPUT_REPORT": None,
    }


def checkpoints(run, folder):
    return of_one_dem(run("checkpoints", **_surveyed(folder)), draws(SMOOTH))


def aligntopoints(run, folder):
    outputs = {"OUTPUT_POINTS": None, "OUTPUT_PRECISION": str(folder / "sigma.tif")}
    return of_one_dem(run("aligntopoints", **_surveyed(folder), **outputs), draws(SMOOTH))


def series(run, folder):
    """The model of the middle one of three surveys."""
    dems = [
        write_raster(folder / f"{2000 + n}.tif", hills() + size * field([SMOOTH], WIDE, n))
        for n, size in enumerate((0.6, 1, 0.8))
    ]
    result = run("series", DEMS=dems, SHIFT=False, OUTPUT_REPORT=None)
    return of_one_dem({"OUTPUT_MODEL": read_features(result["OUTPUT_SURVEYS"])[1]["model"]}, draws(SMOOTH))


def noreference(run, folder):
    dem = write_raster(folder / "dem.tif", hills(1) + field([SMOOTH], WIDE, 5))
    return of_one_dem(run("noreference", DEM=dem, CORRELATION=1, OUTPUT_REPORT=None), draws(SMOOTH), "OUTPUT")


def definemodel(run, folder):
    rows = ["nugget", 0, 1, "yes", "exponential", 200, 0.5, "no"]
    result = run("definemodel", COMPONENTS=rows, SUBJECT=1, PIXEL_SIZE=10, OUTPUT_PLOT=None)
    return of_one_dem(result, draws(WHITE, Component("exponential", 200, 0.5)))


def applymodel(run, folder):
    """The model has a range that was added by hand, which its precision raster lacks."""
    model = write_model(
        folder / "m.json", ("gaussian", 30, 1), ("spherical", 90, 1, False, 0), subject="dem", support=10
    )
    result = run("applymodel", MODEL=model, TERRAIN=write_raster(folder / "t.tif", hills()))
    return of_one_dem(
        {**result, "OUTPUT_MODEL": model}, draws(SMOOTH, Component("spherical", 90, 1.0)), "OUTPUT"
    )


def _fine_draws():
    parts, grid = [Component("nugget", 0, 4.0), SMOOTH], square(2 * SIDE, 5.0)
    fine = np.array([correlated_field(parts, grid, np.random.default_rng(seed)) for seed in range(DRAWS)])
    return fine.reshape(DRAWS, SIDE, 2, SIDE, 2).mean(axis=(2, 4))


def upscale(run, folder):
    model = write_model(folder / "m.json", ("nugget", 0, 4), ("gaussian", 30, 1))
    dem = write_raster(folder / "dem.tif", np.zeros((2 * SIDE, 2 * SIDE)), 5)
    return of_one_dem(
        run("upscale", DEM=dem, MODEL=model, FACTOR=2, REALISATIONS=0, OUTPUT_PLOT=None), _fine_draws()
    )


def tin(run, folder):
    rng = np.random.default_rng(6)
    places = rng.uniform(-90, 10 * SIDE + 90, (1200, 2))
    result = run(
        "tin", POINTS=points(folder, places, places @ [0.1, 0.2]), SIGMA_Z=1, PIXEL_SIZE=10, EXTENT=EXTENT
    )
    errors = LinearNDInterpolator(places, rng.normal(size=(len(places), DRAWS)))(CELLS)
    return of_one_dem(result, errors.T.reshape(DRAWS, SIDE, SIDE))


def _survey(folder):
    """Points on Gaussian ground, between the pixels' centres, and the errors of kriging many such grounds from them."""
    nodes, grid = np.indices((3 * SIDE,) * 2).reshape(2, -1).T, square(3 * SIDE, 10 / 3)
    parts, centres, places = (
        [Component("exponential", 400, 4.0)],
        (nodes % 3 == 1).all(axis=1),
        (nodes + 0.5) * 10 / 3,
    )
    grounds = np.array(
        [correlated_field(parts, grid, np.random.default_rng(seed)).ravel() for seed in range(DRAWS)]
    )
    chosen = np.random.default_rng(7).choice(np.flatnonzero(~centres), 900, replace=False)
    between, towards = (
        rho("exponential", cdist(places[chosen], each), 400) for each in (places[chosen], CELLS)
    )
    errors = grounds[:, chosen] @ np.linalg.solve(between, towards) - grounds[:, centres]
    return points(folder, places[chosen], 100 + grounds[0, chosen]), errors.reshape(DRAWS, SIDE, SIDE)


def simulate(run, folder):
    survey, errors = _survey(folder)
    model = write_model(folder / "m.json", ("exponential", 400, 4.0))
    return of_one_dem(
        run("simulate", POINTS=survey, MODEL=model, PIXEL_SIZE=10, EXTENT=EXTENT, OUTPUT_REPORT=None), errors
    )


def pointvariogram(run, folder):
    """Its draws are the errors of a DEM simulated from the same points."""
    survey, errors = _survey(folder)
    return Written(
        run("pointvariogram", POINTS=survey, DIRECTIONAL=False)["OUTPUT_MODEL"], None, errors, errors
    )


WRITERS = {
    each.__name__: each
    for each in (
        analyse,
        precision,
        correlation,
        correct,
        checkpoints,
        aligntopoints,
        series,
        noreference,
        definemodel,
        applymodel,
        upscale,
        tin,
        simulate,
        pointvariogram,
    )
}
