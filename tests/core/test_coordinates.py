"""A DataArray's CRS, unit and fill values."""

import os
import sys
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from osgeo import osr

from dem_uncertainty.core import InputError, Monitor, Options, Shape, analyse_arrays, series_arrays
from dem_uncertainty.core.api import _Arrays
from dem_uncertainty.core.grids.grid import Grid
from support.arrays import close, mountains

xr, pyproj = pytest.importorskip("xarray"), pytest.importorskip("pyproj")
try:
    pyproj.datadir.get_data_dir()
except pyproj.exceptions.DataDirError:
    # Debian's looks for its data under the venv.
    pyproj.datadir.set_data_dir(os.pathsep.join(osr.GetPROJSearchPaths()))
QUICK = Options(check=False, systematic=False, remove_correlated=False)
SIZE, BOX = 80, np.s_[8:28, 30:55]
GROUND, GLACIER = mountains(SIZE).astype(np.float32), np.zeros((SIZE, SIZE), bool)
GLACIER[BOX] = True
LATER = GROUND - 3 * GLACIER + np.random.default_rng(0).normal(0, 0.3, GROUND.shape).astype(np.float32)


def placed(values, crs="EPSG:32610", place=(-122, 47), step=10, mapping=None, **attributes):
    """With its first pixel at a longitude and latitude."""
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*place)
    axes = {"y": y - step * np.arange(len(values)), "x": x + step * np.arange(values.shape[1])}
    mapping = {"crs_wkt": pyproj.CRS(crs).to_wkt()} if mapping is None else mapping
    return xr.DataArray(values, {**axes, "spatial_ref": ((), 0, mapping)}, ("y", "x"), attrs=attributes)


def measured(dem, reference, **more):
    result = analyse_arrays(dem, reference, polygons=[GLACIER], options=QUICK, **more)
    return result.inventory.features[0].change, {each.key for each in result.doubts}, result.verdict


@cache
def plain():
    return measured(LATER, GROUND, pixel_size=10)[0]


def geodesic_area(array, crs, step):
    rows, cols = (np.array([each.start, each.stop]) - 0.5 for each in BOX)
    x, y = float(array.x[0]) + step * cols[[0, 1, 1, 0]], float(array.y[0]) - step * rows[[0, 0, 1, 1]]
    corners = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*corners)[0])


@pytest.mark.parametrize(
    ("crs", "place", "step"),
    [
        ("EPSG:3857", (-122, 47), 15),
        ("EPSG:3413", (-30, 61), 10),
        ("EPSG:3031", (100, -87), 10),
        ("EPSG:2927", (-122, 47), 30),
        ("ESRI:54008", (87, 28), 10),
        ("EPSG:6931", (45, 35), 10),
        ("EPSG:3413+3855", (-30, 82), 10),
        ("EPSG:4326+5773", (15, 78), 0.01),
    ],
)
def test_areas_and_volumes_are_those_on_the_ground(crs, place, step):
    dem, reference = (placed(each, crs, place, step, units="m") for each in (LATER, GROUND))
    found, area = measured(dem, reference)[0], geodesic_area(dem, crs, step)
    close(found.area, area, 1e-3)
    close(found.volume, -3 * area, 0.03)


@pytest.mark.parametrize(
    "told",
    [
        {"mapping": {}, "crs": "EPSG:3413"},
        {"mapping": {"spatial_ref": pyproj.CRS(3413).to_wkt()}},
        {"mapping": {key: value for key, value in pyproj.CRS(3413).to_cf().items() if key != "crs_wkt"}},
    ],
)
def test_a_crs_is_found_wherever_arrays_keep_it(told):
    array = placed(GROUND, "EPSG:3413", (-30, 61), mapping=told["mapping"])
    grid = _Arrays(array.assign_attrs(crs=told.get("crs")), None).grid
    close(grid.dx * grid.dy * GLACIER.sum(), geodesic_area(array, "EPSG:3413", 10), 1e-3)


@pytest.mark.parametrize(
    ("mapping", "key"), [({}, "crs-assumed"), ({"crs_wkt": "nonsense"}, "scale-unknown")]
)
def test_a_missing_or_unreadable_crs_is_told(mapping, key):
    monitor = Monitor()
    assert _Arrays(placed(GROUND, mapping=mapping), None, monitor).grid == Grid(SIZE, SIZE, 10, 10)
    assert [each.key for each in monitor.doubts] == [key]


def test_without_pyproj_a_projection_is_a_caution(monkeypatch):
    dem, reference = (placed(each, "EPSG:3857") for each in (LATER, GROUND))
    monkeypatch.setitem(sys.modules, "pyproj", None)
    _, keys, verdict = measured(dem, reference)
    assert "scale-unknown" in keys and verdict == "caution"


def test_a_scale_that_varies_across_the_grid_is_a_caution():
    monitor = Monitor()
    _Arrays(placed(GROUND, "EPSG:3857", (10, 70), 10_000), None, monitor)
    assert "ground size varies" in monitor.warnings[0]


@pytest.mark.parametrize(
    ("metres", "told"),
    [(0.3048, {"units": "ft"}), (0.01, {"units": "Centimetres"}), (1200 / 3937, {"crs": "EPSG:26910+6360"})],
)
def test_heights_become_metres(metres, told):
    found, keys, _ = measured(*(placed(each / metres, **told) for each in (LATER, GROUND)))
    close([found.mean, found.sigma], [plain().mean, plain().sigma], 0.01)
    assert "reading" in keys


def test_a_series_gets_the_same():
    noise = np.random.default_rng(1).normal(0, 0.3, (3, SIZE, SIZE))
    dems = {
        f"{2010 + 2 * n}-01-01": placed((GROUND - 2 * n * GLACIER + noise[n]) / 0.3048, units="ft")
        for n in range(3)
    }
    close(series_arrays(dems, polygons=[GLACIER], options=QUICK).measured.rows.trends.rate, -1, 0.03)


@pytest.mark.parametrize(("label", "more"), [("ft", {"pixel_size": 10}), ("fathom", {})])
def test_a_unit_that_is_not_applied_is_a_caution(label, more):
    found, keys, _ = measured(*(placed(each, units=label) for each in (LATER, GROUND)), **more)
    assert found.mean == plain().mean and "scale-unknown" in keys


def test_heights_on_a_map_in_feet_must_give_their_unit():
    with pytest.raises(InputError, match="Set its `units`"):
        measured(*(placed(each, "EPSG:2927") for each in (LATER, GROUND)))


@pytest.mark.parametrize(
    ("fill", "where"),
    [(-9999, np.s_[10:26:4, 32:50:3]), (3.4e38, np.s_[12, 40]), (-10_000, np.s_[:14]), (0, np.s_[:14])],
)
def test_an_undeclared_fill_is_a_void(fill, where):
    filled, void = LATER.copy(), LATER.copy()
    filled[where], void[where] = fill, np.nan
    (found, keys, _), wanted = (
        measured(placed(filled), placed(GROUND)),
        measured(void, GROUND, pixel_size=10)[0],
    )
    assert (found.mean, found.sigma) == (wanted.mean, wanted.sigma) and "fill" in keys


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_a_shapes_area_is_the_sum_of_its_pixels_where_they_widen_evenly(seed):
    rng, widths = np.random.default_rng(seed), np.linspace(10, 12, 200)
    mask = rng.random((200, 9)) < np.linspace(*rng.random(2), 200)[:, None]
    grid = Grid(200, 9, 11.0, 5.0, widths, np.full(200, 5.0))
    close(Shape.from_mask(mask).area_on(grid), 5 * widths @ mask.sum(axis=1), 1e-3)


def test_slanted_pixels_are_a_caution_that_states_the_worst_error_of_a_distance():
    monitor, array = Monitor(), placed(GROUND, "ESRI:54008", (87, 28))
    grid = _Arrays(array, None, monitor).grid
    angle = np.radians(np.arange(180))
    x, y = (
        float(array.x[40]) + 10 * np.r_[0, np.cos(angle)],
        float(array.y[40]) + 10 * np.r_[0, np.sin(angle)],
    )
    lon, lat = pyproj.Transformer.from_crs("ESRI:54008", 4326, always_xy=True).transform(x, y)
    true = pyproj.Geod(ellps="WGS84").inv(np.full(180, lon[0]), np.full(180, lat[0]), lon[1:], lat[1:])[2]
    worst = np.max(np.hypot(grid.dx * np.cos(angle), grid.dy * np.sin(angle)) / true) - 1
    (doubt,) = monitor.doubts
    assert doubt.key == "scale-unknown" and f"up to {worst:.0%} off" in doubt.sentence
