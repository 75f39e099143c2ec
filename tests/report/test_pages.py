"""Every report and plot, drawn from `core` alone, so that stacks without QGIS test them too."""

import base64
import io
import re

import numpy as np
import pytest
from matplotlib.image import imread

from dem_uncertainty.core import (
    Component,
    Density,
    ErrorModel,
    Monitor,
    Options,
    Period,
    Shape,
    analyse_arrays,
    series_arrays,
)
from dem_uncertainty.core.grids.grid import centres
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.noise.estimate import estimate_noise
from dem_uncertainty.core.points import checks, simulation
from dem_uncertainty.core.points.aligning import align_to_points
from dem_uncertainty.core.points.checkpoints import check_points
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.probing import Heights
from dem_uncertainty.core.points.scikit import StructureOptions, analyse_structure
from dem_uncertainty.core.points.standard import Terms, assess
from dem_uncertainty.core.points.volumes import simulated_volumes
from dem_uncertainty.core.propagation.neighbours import Neighbours
from dem_uncertainty.core.runtime.doubts import KINDS_OF_DOUBT, Doubt, joined_notes, notes_by_feature
from dem_uncertainty.core.series.tables import Table
from dem_uncertainty.core.synthetic.series import Flight, glaciers, make_series
from dem_uncertainty.report import (
    analysis,
    checkpoints,
    control,
    noise,
    points,
    propagation,
    series,
    stockpiles,
)
from dem_uncertainty.report.columns import own_notes
from dem_uncertainty.report.page import Page, save_plot
from support.arrays import mountains, source, square
from support.noise_scenes import scene
from support.yards import features, planted, stock_of

SURVEYS = make_series(
    [Flight(0, 0.3), Flight(2, 0.4, 0.8, 600, (8, 3, 1), clouds=0.1), Flight(5, 0.3)], glaciers(1, 140, 4), 1
)
CELLS = np.divmod(np.random.default_rng(0).choice(60**2, 700, replace=False), 60)


def images_in(page):
    """How many there are. Each must have been drawn on."""
    images = [imread(io.BytesIO(base64.b64decode(each))) for each in re.findall(r'base64,([^"]+)"', page)]
    assert all(each.std() > 0.03 for each in images) and not re.search(
        r"\b(nan|None)\b(?!\.)", re.sub(r'base64,[^"]+', "", page)
    )
    return len(images)


def test_a_page_holds_the_very_pixels_of_a_figure():
    figure, page = propagation.model_figure(ErrorModel((Component("gaussian", 30, 1.0),))), Page("")
    page.figure(figure, "")
    found = imread(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]+)"', page.html())[1])))
    assert np.array_equal(np.rint(255 * found), figure.canvas.buffer_rgba())


def test_change():
    monitor, options = Monitor(), Options(period=Period(2), density=Density(850, 60))
    result = analyse_arrays(
        *SURVEYS.dems[1::-1], 10, polygons=SURVEYS.shapes, options=options, monitor=monitor
    )
    assert images_in(analysis.analysis_report(result, ("a$1$", "b"), result.alignment.ground, monitor)) == 9


def test_series():
    result = series_arrays(
        dict(zip(SURVEYS.dates, SURVEYS.dems)), 10, polygons=SURVEYS.shapes, options=Options(check=False)
    )
    rasters = [ArraySource.empty(SURVEYS.grid) for _ in range(2)]
    result.write_rates(*rasters, Monitor())
    assert (
        images_in(series.series_report(result, Table.both(result, result.measured, ()), rasters, Monitor()))
        == 5
    )


def test_points_against_a_dem():
    rows, cols = np.add(CELLS, 0.5)
    noisy = Heights(rows, cols, mountains(60)[CELLS] + np.random.default_rng(1).standard_t(2, 700), "points")
    checked = check_points(source(mountains(60)), StableMask(), noisy, 1, Monitor())
    standard = assess(checked.residuals, None, Terms(0.1, 1.0), Monitor())
    assert images_in(checkpoints.checkpoints_report(checked, standard, "dem", "points", Monitor())) >= 2
    aligned = align_to_points(source(mountains(60)), StableMask(), noisy, None, 1, Monitor())
    assert images_in(control.control_report(aligned, noisy, (cols, rows, np.arange(700)), Monitor())) == 1


def test_stockpiles():
    assert images_in(stockpiles.stock_report(stock_of(planted("wall", 1, 0.5)), Monitor())) >= 2


@pytest.mark.long
def test_one_dem_alone():
    assert images_in(noise.noise_report(estimate_noise(ArraySource(*scene(1))), "dem", Monitor())) >= 2


def test_simulation():
    grid, quiet = square(60), Monitor()
    terrain = Kriging(centres(grid, *CELLS), mountains(60)[CELLS], KrigingOptions(seed=1), "points", quiet)
    values, outline = simulation.simulate(terrain, grid, 20, quiet), Shape.from_mask(np.tri(60, dtype=bool))
    found = checks.Simulation(
        terrain,
        grid,
        values,
        checks.withhold(terrain, grid, quiet),
        checks.reproduction(terrain, grid, values, quiet),
    )
    volumes = simulated_volumes(values, grid, features([outline], 10), 1000, 95, quiet)
    assert images_in(points.simulation_report("points", found, volumes, quiet)) >= 3


@pytest.mark.parametrize("ending", ["html", "png", "svg", "pdf"])
def test_single_plots_in_each_format(tmp_path, ending):
    widths, path = np.geomspace(10, 300, 9), tmp_path / f"Höhe.{ending}"
    figure = {
        "html": lambda: points.structure_plot(
            analyse_structure(
                centres(square(60), *CELLS), mountains(60)[CELLS], StructureOptions(), "", Monitor()
            )
        )[0],
        "png": lambda: propagation.model_figure(ErrorModel((Component("gaussian", 30, 1.0),))),
        "svg": lambda: propagation.area_figure(np.random.default_rng(0).normal(5e5, 1e4, 200)),
        "pdf": lambda: propagation.neighbour_figure(
            Neighbours(30, 1, 0.5, 0.1, widths, 9 / widths, 3 / widths, 5 / widths)
        ),
    }[ending]()
    save_plot(figure, str(path), "A plot", "Its caption", Monitor())
    assert {"html": b"<!DOCTYPE", "png": b"PNG", "svg": b"<svg", "pdf": b"%PDF"}[ending] in path.read_bytes()[
        :400
    ]
    assert path.stat().st_size > 5000


def test_a_row_keeps_its_own_note_and_drops_those_of_every_row():
    own = KINDS_OF_DOUBT["part-unseen"].title
    doubts = [Doubt("little-stable", "Little."), Doubt("part-unseen", "Some.", notes=((1, own),))]
    notes = [joined_notes(*each) for each in notes_by_feature(doubts, 2)]
    assert all("little stable ground" in each for each in notes) and own_notes(notes) == ["", own]
