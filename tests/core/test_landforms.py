"""The caution for simulated volumes whose outlines follow crests, hollows and toes."""

import numpy as np
import pytest

from dem_uncertainty.core import Monitor, Shape
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points import landforms, simulation
from dem_uncertainty.core.points.cloud import window_centres
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.triangulation import Triangulation
from dem_uncertainty.core.points.volumes import simulated_volumes
from support.arrays import close, normal
from support.yards import features

GRID = Grid(120, 120, 1.0, 1.0)
CELLS = window_centres(GRID, GRID.whole)
XY = np.random.default_rng(0).uniform(0, 120, (900, 2)) * [1, -1]
MESH = Triangulation(XY, "", Monitor())


def out(xy):
    return np.hypot(*(xy - [60, -60]).T)


def cone(xy):
    return 0.6 * np.maximum(20 - out(xy), 0)


def curved(ground, mask, grid=GRID, realisations=2):
    heights = ground(window_centres(grid, grid.whole)).reshape(*grid.whole.shape, 1)
    values = np.broadcast_to(heights, (*grid.whole.shape, realisations))
    shape = mask if isinstance(mask, Shape) else Shape.from_mask(mask.reshape(grid.whole.shape))
    return landforms.curved_volume(MESH, values, grid, shape, Monitor())


def notes(mesh, values, masks):
    found, monitor = features([Shape.from_mask(each.reshape(120, 120)) for each in masks], 1), Monitor()
    volumes = simulated_volumes(values, GRID, found, 0, 95, monitor)
    noted = landforms.with_landforms_noted(volumes, mesh, values, GRID, found, monitor)
    return [row.note.split(",")[0] for row in noted.features], monitor


@pytest.mark.parametrize("realisations", [2, 600])
def test_the_curved_volume_is_what_a_tin_adds_to_a_bowl_on_oblong_pixels_and_in_tiles(realisations):
    def bowl(xy):
        return out(xy) ** 2 / 300

    grid = Grid(80, 120, 1.0, 1.5)
    cells = window_centres(grid, grid.whole)
    inside, stencils = MESH.locate(cells[out(cells) < 45])
    added = stencils.interpolate(bowl(XY)) - bowl(cells[out(cells) < 45][inside])
    close(curved(bowl, out(cells) < 45, grid, realisations), 1.5 * added.sum(), 1e-3)


@pytest.mark.parametrize(
    ("grid", "realisations", "side"),
    [
        (GRID, 2, 1000),
        (GRID, 3000, 1000),
        (Grid(80, 240, 0.5, 1.5), 2, 1000),
        (Grid(480, 480, 0.25, 0.25), 2, 60),
    ],
)
def test_a_cone_counts_until_its_outline_is_three_spacings_beyond_the_toe(
    grid, realisations, side, monkeypatch
):
    monkeypatch.setattr(landforms, "_MOST_SIDE", side)
    cells = window_centres(grid, grid.whole)
    reach = MESH.locate(cells[out(cells) < 30])[1].reach().mean()
    near, far = (curved(cone, out(cells) < 20 + each * reach**0.5, grid, realisations) for each in (2.2, 4))
    # By Gauss's theorem the curve inside the toe is its length times the slope.
    assert near == pytest.approx(-2 * np.pi * 20 * 0.6 * reach / 4, rel=0.12) and abs(far) < 1e-6


def test_an_outline_beyond_the_grid_or_thinner_than_a_pixel_has_a_curve_too():
    everything, sliver = (
        Shape.from_polygons([[np.array([[west, -50], [east, -50], [east, 200], [west, 200]])]])
        for west, east in ((-50, 200), (60, 60.1))
    )
    assert abs(curved(cone, everything)) < 1e-6
    assert curved(lambda xy: out(xy) ** 2, sliver) > 0


def test_simulated_volumes_say_which_outlines_follow_a_crest_or_a_hollow():
    distance, east = out(CELLS).reshape(120, 120), CELLS[:, 0].reshape(120, 120)
    ground = 10 * np.exp(-((distance / 12) ** 2)) + 0.5 * east
    values = ground[..., None] + normal(120, 120, 30) / 5
    values += (ground - values.mean(axis=2))[..., None]
    masks = distance < 12, (distance > 14) & (distance < 30), distance < 45, east < 15
    found, monitor = notes(MESH, values, masks)
    assert found == ["it follows a crest", "it follows a hollow", "", ""]
    assert [(each.key, each.sentence[:12]) for each in monitor.doubts] == [("weak-evidence", "2 polygon(s)")]


@pytest.mark.parametrize(("sign", "form"), [(1, "crest"), (-1, "hollow")])
def test_an_outline_just_beyond_the_toe_of_a_surveyed_pile_or_pit_is_cautioned(sign, form):
    terrain = Kriging(XY, sign * cone(XY) + 0.02 * normal(900), KrigingOptions(), "", Monitor())
    values = simulation.simulate(terrain, GRID, 100, Monitor())
    found, _ = notes(terrain.mesh, values, [out(CELLS) < each for each in (22.5, 26, 45)])
    assert found == [f"it follows a {form}"] * 2 + [""]
