"""xarray and Dask arrays in the API."""

import numpy as np
import pytest

from dem_uncertainty.core import InputError, Options, analyse_arrays, series_arrays, to_xarray
from dem_uncertainty.core.api import _Arrays
from dem_uncertainty.core.grids.grid import Grid, Window
from dem_uncertainty.core.synthetic.surfaces import fractal_terrain

xr, da = pytest.importorskip("xarray"), pytest.importorskip("dask.array")
QUICK = Options(check=False, systematic=False, remove_correlated=False)


def labelled(values, west=5e5, north=4e6, step=(10, 20), names=("y", "x"), **attributes):
    rows, cols = (np.arange(size) for size in values.shape)
    return xr.DataArray(
        values, dict(zip(names, (north - step[1] * rows, west + step[0] * cols))), names, attrs=attributes
    )


def test_coordinates_place_turned_chunked_and_larger_arrays_as_numpy_would_have_them():
    rng = np.random.default_rng(0)
    wide = fractal_terrain(Grid(110, 130, 10.0, 20.0), rng).astype(np.float32)
    reference, glacier = wide[5:95, 20:120], np.hypot(*(np.indices((90, 100)) - 40)) < 15
    dem = reference + rng.normal(1, 0.5, reference.shape).astype(np.float32) - 3 * glacier
    dem[3:9, 4:20] = np.nan
    plain = analyse_arrays(dem, reference, (10, 20), polygons=[glacier], options=QUICK)
    turned = labelled(np.nan_to_num(dem, nan=-9999), _FillValue=-9999)[::-1].T.expand_dims("band").chunk(37)
    found = analyse_arrays(
        turned, labelled(wide, 5e5 - 200, 4e6 + 100).chunk(50), polygons=[labelled(glacier)], options=QUICK
    )
    assert found.inventory.columns(found.inventory.features) == plain.inventory.columns(
        plain.inventory.features
    )
    difference = to_xarray(found.difference, turned)
    assert difference.chunks and difference.sel(x=5e5 + 400, y=4e6 - 800) == plain.difference.values[40, 40]


def test_a_large_dask_array_is_computed_a_chunk_at_a_time_and_each_chunk_once():
    calls = []

    def chunk(block_info):
        calls.append(block_info[None]["chunk-location"])
        return np.full((700, 700), calls[-1][1], np.float32)

    values = da.map_blocks(chunk, chunks=((700,) * 3, (700,) * 4), meta=np.empty((0, 0), np.float32))
    source = _Arrays(values, 1).source(values, "dem")
    assert source.read(Window(10, 699, 1, 2)).tolist() == [[0, 1]] and len(calls) == 2
    assert sum(source.read(tile).sum() for tile in 2 * source.grid.whole.tiles()) == 2 * 2100 * 700 * 6
    assert len(calls) == 12


def test_degrees_become_ground_metres():
    grid = _Arrays(labelled(np.zeros((3, 3)), 10, 60.001, (0.001, 0.001), ("lat", "lon")), None).grid
    assert (grid.dx, grid.dy) == pytest.approx((55.80, 111.41), abs=0.01) and grid.row_dx[0] < grid.row_dx[2]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda a: (a, a.assign_coords(x=a.x + 3)), "not on the DEM's grid"),
        (lambda a: (a, a.assign_coords(x=a.x * 2)), "not on the DEM's grid"),
        (lambda a: (a.assign_coords(x=a.x**2 / 1e3 + np.arange(9) ** 2 * 999), a), "not evenly spaced"),
        (lambda a: (a.expand_dims(time=[1, 2]), a), "Select one band"),
        (lambda a: (a, a.to_dataset(name="height")), "its variables: height"),
        (lambda a: (a[::-1], a.values), "needs coordinates too"),
        (lambda a: (a.drop_vars(["x", "y"]), a), "Give `pixel_size`"),
        (lambda a: (a.assign_coords(x=a.x / 1e5, y=a.y / 1e5), a), "look like degrees"),
        (lambda a: (a.assign_coords(y=a.y.assign_attrs(units="US_survey_foot")), a), "not in metres"),
    ],
)
def test_arrays_that_cannot_be_placed_get_a_message(change, words):
    with pytest.raises(InputError, match=words):
        analyse_arrays(*change(labelled(np.zeros((9, 9)))))


def test_a_mask_ignores_the_packing_that_it_inherited():
    dem = labelled(np.arange(9.0).reshape(3, 3), scale_factor=0.1, add_offset=500, _FillValue=1)
    features, _ = _Arrays(dem, None).ground([dem.copy(data=dem.values > 6)], None, None)
    assert features.areas == [2 * 200]


def stack_of(*dates):
    rng, glacier = np.random.default_rng(0), np.hypot(*(np.indices((70, 70)) - 30)) < 12
    ground = fractal_terrain(Grid(70, 70, 10.0, 20.0), rng)
    layers = [labelled(ground - n * glacier + rng.normal(0, 0.3, ground.shape)) for n in range(len(dates))]
    return xr.concat(layers, "time").assign_coords(time=np.array(dates, "M8[ns]")), [labelled(glacier)]


@pytest.mark.parametrize("hour", ["", " 10:30"])
def test_a_series_may_be_one_array_with_a_dimension_of_dates(hour):
    dates = [f"{year}-03-01{hour}" for year in (2010, 2012, 2014)]
    stack, polygons = stack_of(*dates)
    found, wanted = (
        series_arrays(each, polygons=polygons, options=QUICK).measured.rows.trends
        for each in (stack.transpose("y", "time", "x").chunk(40), dict(zip(dates, stack)))
    )
    assert (found.rate, found.sigma) == (wanted.rate, wanted.sigma) and abs(found.rate + 0.5) < 0.02


def test_a_stack_without_dates_or_with_one_twice_gets_a_message():
    stack, _ = stack_of("2010-01-01", "2012-01-01", "2012-01-01")
    with pytest.raises(InputError, match="Two of the DEMs have the date 2012-01-01"):
        series_arrays(stack)
    with pytest.raises(InputError, match="must hold dates"):
        series_arrays(stack.drop_vars("time"))
