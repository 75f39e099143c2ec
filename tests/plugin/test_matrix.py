"""Whatever writes a model or a precision raster, against whatever reads one, at three pixel sizes.

Each reader gives a σ, which must be within 10% of that of many draws of the planted errors, or it must refuse.
Which pairs refuse is read from the table in docs/choosing.md.
"""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from scipy import ndimage, special

from support.files import box, read_features, read_raster, write_features, write_raster
from support.writers import CELLS, EXTENT, SIDE, WRITERS, points
from tools.checkout import ROOT
from tools.freeze import algorithms

PIXELS = (5, 10, 30)
# Areas are squares of this many metres.
AREA = 120


def rms(values):
    squares = np.square(values)
    return np.sqrt(np.nanmean(squares) if np.isnan(mean := squares.mean()) else mean)


def means(errors, side):
    """Over squares of so many pixels."""
    count = errors.shape[1] // side
    squares = errors[:, : count * side, : count * side].reshape(len(errors), count, side, count, side)
    return errors if side == 1 else squares.mean(axis=2).mean(axis=3)


class Cell(NamedTuple):
    """One writer's files and planted errors, for a reader on pixels of this size."""

    run: object
    folder: Path
    written: object
    drawn: object
    pixel: int

    @property
    def files(self):
        return {"MODEL": self.written.model, "PRECISION": self.written.precision}

    @property
    def with_and_without_precision(self):
        return [{"MODEL": self.written.model}, *[self.files] * bool(self.written.precision)]

    def draws(self, subject):
        return self.drawn(subject, self.pixel)

    def raster(self, values):
        side = SIDE * 10 // self.pixel
        return write_raster(
            self.folder / f"{self.pixel}.tif", np.broadcast_to(values, (side, side)), self.pixel
        )


def polygons(cell):
    squares = [box(col, row, 1, 1, AREA) for row, col in np.ndindex(6, 6)]
    inputs = {
        "POLYGONS": write_features(cell.folder / f"{cell.pixel}.gpkg", squares),
        "DIFFERENCE": cell.raster(1),
    }
    wanted = rms(means(cell.draws("difference"), AREA // cell.pixel))
    for files in cell.with_and_without_precision:
        rows = read_features(cell.run("polygons", **inputs, **files, OUTPUT_TOTALS=None)["OUTPUT"])
        yield rms([row["dh_sigma"] for row in rows]), wanted


def pixel_sigma(cell, **files):
    probability = read_raster(
        cell.run("significance", DIFFERENCE=cell.raster(0.2), **files)["OUTPUT_PROBABILITY"]
    )
    return rms(0.2 / 2**0.5 / special.erfinv(probability))


def significance(cell):
    wanted = rms(cell.draws("difference"))
    for files in cell.with_and_without_precision:
        yield pixel_sigma(cell, **files), wanted
    if cell.written.precision:
        try:
            yield pixel_sigma(cell, PRECISION=cell.written.precision), wanted
        except QgsProcessingException as refusal:
            assert cell.pixel == 30 and "give the error model too" in str(refusal)


def validate(cell):
    """The smallest patches are 3 × 3 pixels."""
    errors, table = cell.draws("difference"), str(cell.folder / f"v{cell.pixel}.gpkg")
    cell.run(
        "validate", DIFFERENCE=cell.raster(errors[0]), **cell.files, OUTPUT_PLOT=None, OUTPUT_TABLE=table
    )
    yield read_features(table)[0]["sigma"], rms(means(errors, 3))


def correlation(cell):
    """It fits the one difference that it is given, and its model must then suit the same precision raster."""
    errors = cell.draws("difference")[0]
    model = cell.run(
        "correlation", DIFFERENCE=cell.raster(errors), **cell.files, ESTIMATOR=1, OUTPUT_PLOT=None
    )
    yield pixel_sigma(cell, **{**cell.files, "MODEL": model["OUTPUT_MODEL"]}), rms(errors)


def correct(cell):
    """With no mask there is nothing to correct, and it passes on each pixel's σ."""
    result = cell.run(
        "correct", DIFFERENCE=cell.raster(cell.draws("difference")[0]), **cell.files, OUTPUT_PLOT=None
    )
    yield pixel_sigma(cell, PRECISION=result["OUTPUT_PRECISION"]), rms(cell.draws("difference"))


def applymodel(cell):
    result = cell.run(
        "applymodel",
        MODEL=cell.written.model,
        TERRAIN=cell.raster(np.arange(SIDE * 10 // cell.pixel) * cell.pixel * 0.09),
    )
    flood = cell._replace(written=cell.written._replace(precision=result["OUTPUT"]))
    yield from floodprobability(flood)
    yield pixel_sigma(cell, PRECISION=result["OUTPUT"]), rms(cell.draws("difference"))


def errorfields(cell):
    fields = read_raster(cell.run("errorfields", DEM=cell.raster(0), **cell.files, REALISATIONS=60)["OUTPUT"])
    for side in (1, AREA // cell.pixel):
        yield rms(means(fields, side)), rms(means(cell.draws("dem"), side))


def floodprobability(cell):
    result = cell.run(
        "floodprobability", DEM=cell.raster(0), **cell.files, LEVEL=0.1, REALISATIONS=2, OUTPUT_PLOT=None
    )
    yield rms(0.1 / special.ndtri(read_raster(result["OUTPUT"]))), rms(cell.draws("dem"))


def terrainuncertainty(cell):
    """On a slope of 45°, whose error in radians is half that of the gradient along it."""
    ramp = cell.raster(np.arange(SIDE * 10 // cell.pixel) * cell.pixel)
    found = read_raster(
        cell.run("terrainuncertainty", DEM=ramp, **cell.files, REALISATIONS=60)["OUTPUT_SLOPE"]
    )
    gradient = ndimage.correlate(cell.draws("dem"), np.outer([1, 2, 1], [-1, 0, 1])[None] / 8 / cell.pixel)
    yield rms(found[1:-1, 1:-1]), np.degrees(rms(gradient[:, 1:-1, 1:-1]) / 2)


def upscale(cell):
    side = AREA // cell.pixel
    result = cell.run(
        "upscale", DEM=cell.raster(0), **cell.files, FACTOR=side, REALISATIONS=0, OUTPUT_PLOT=None
    )
    yield rms(read_raster(result["OUTPUT_PRECISION"])), rms(means(cell.draws("dem"), side))


def stockpile(cell):
    """Over an exact level, where the DEM's error is all."""
    squares = [box(col, row, 1, 1, AREA) for row, col in ((1, 1), (1, 4), (3, 2), (4, 4))]
    inputs = {"POLYGONS": write_features(cell.folder / f"{cell.pixel}.gpkg", squares), "DEM": cell.raster(1)}
    result = cell.run(
        "stockpile", **inputs, **cell.files, BASE=4, LEVEL=0, OUTPUT_REPORT=None, OUTPUT_TOTALS=None
    )
    found = rms([row["vol_sigma"] / row["area_m2"] for row in read_features(result["OUTPUT"])])
    yield found, rms(means(cell.draws("dem"), AREA // cell.pixel)[:, [1, 1, 3, 4], [1, 4, 2, 4]])


@cache
def corners(folder):
    return points(folder, CELLS, CELLS[:, 0])


def tin(cell):
    """Points at the corners of squares, whose errors are those of the writer's pixels."""
    inputs = {"POINTS": corners(cell.folder.parent.parent), "EXTENT": EXTENT, "OUTPUT_MODEL": None}
    result = cell.run("tin", **inputs, MODEL=cell.written.model, PIXEL_SIZE=cell.pixel)
    # The centres of 5 m pixels lie a quarter of the way along a diagonal, or across one.
    errors = cell.written.dem
    near, across, along = errors[:, :-1, :-1], errors[:, 1:, :-1] + errors[:, :-1, 1:], errors[:, 1:, 1:]
    truth = [0.75 * near + 0.25 * along, 0.5 * near + 0.25 * across] if cell.pixel == 5 else errors
    yield rms(read_raster(result["OUTPUT_PRECISION"])), rms(truth)


def simulate(cell):
    """From the writer's own points. A pixel of any size has the error at its centre."""
    survey = cell.folder.parent / "writer" / "points.gpkg"
    inputs = {
        "POINTS": str(survey) if survey.exists() else points(cell.folder, CELLS[::7], CELLS[::7, 0] % 31),
        "EXTENT": EXTENT,
    }
    result = cell.run(
        "simulate", **inputs, MODEL=cell.written.model, PIXEL_SIZE=cell.pixel, OUTPUT_REPORT=None
    )
    yield rms(read_raster(result["OUTPUT_PRECISION"])), rms(cell.written.dem)


READERS = {
    each.__name__: each
    for each in (
        correlation,
        correct,
        polygons,
        validate,
        significance,
        applymodel,
        errorfields,
        terrainuncertainty,
        floodprobability,
        upscale,
        stockpile,
        tin,
        simulate,
    )
}


def documented():
    """Whether the manual says that each reader takes each writer's files."""
    section = (ROOT / "docs" / "choosing.md").read_text().split("## What feeds what")[1]
    header, _, *rows = (line.strip("|").split("|") for line in section.split("\n\n")[2].splitlines())

    def names(cell):
        return re.findall(r"`(\w+)`", cell)

    return {
        (writer, reader): outcome.strip() != "Refused"
        for row in rows
        for column, outcome in zip(header[1:], row[1:])
        for writer in names(row[0])
        for reader in names(column)
    }


def test_no_algorithm_is_left_out_of_the_matrix_or_the_manual(plugin):
    writers, readers = set(), set()
    for name, algorithm in algorithms().items():
        for each in algorithm.parameterDefinitions():
            if each.name() == "OUTPUT_MODEL" or (
                each.type() == "rasterDestination" and "1σ" in each.description()
            ):
                writers.add(name)
            elif each.name() in ("MODEL", "PRECISION"):
                readers.add(name)
    assert (writers, readers) == (set(WRITERS), set(READERS))
    assert set(documented()) == {(writer, reader) for writer in writers for reader in readers}


@pytest.fixture(scope="module", params=WRITERS)
def writer(request, run, tmp_path_factory):
    (folder := tmp_path_factory.mktemp(request.param) / "writer").mkdir()
    written = WRITERS[request.param](run, folder)

    @cache
    def drawn(subject, pixel):
        errors = getattr(written, subject)
        return errors.repeat(2, 1).repeat(2, 2) if pixel == 5 else means(errors, pixel // 10)

    return request.param, folder.parent, written, drawn


@pytest.mark.parametrize("turns", [(0,), pytest.param((1, 2), marks=pytest.mark.long)], ids=["one", "rest"])
@pytest.mark.parametrize("reader", READERS)
def test_each_reader_is_right_or_refuses(run, writer, reader, turns):
    """The pixel sizes take turns, so that every writer and every reader meets all three in the short run."""
    name, folder, written, drawn = writer
    first = list(WRITERS).index(name) + list(READERS).index(reader)
    for pixel in (PIXELS[(first + turn) % len(PIXELS)] for turn in turns):
        (own := folder / f"{reader}{pixel}").mkdir()
        results = READERS[reader](Cell(run, own, written, drawn, pixel))
        if documented()[name, reader]:
            found, wanted = np.array(list(results)).T
            np.testing.assert_allclose(found, wanted, rtol=0.1, err_msg=f"{pixel} m")
        else:
            with pytest.raises(QgsProcessingException, match=r"The model describes .*, not "):
                next(results)
