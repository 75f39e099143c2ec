"""What a record does to a sum's value and variance, term by term, and the errors that a model gives a raster."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dem_uncertainty.core import Component, ErrorModel, InputError, Monitor
from dem_uncertainty.core.grids.cells import CellGrid
from dem_uncertainty.core.grids.grid import Grid, Window, block_means
from dem_uncertainty.core.linear.adjusted_sums import Adjustments, Summary
from dem_uncertainty.core.linear.aligned_sums import AlignmentTerm
from dem_uncertainty.core.linear.corrected_sums import CorrectionTerm, OnCells, noise_of_means
from dem_uncertainty.core.model.correction import Correction
from dem_uncertainty.core.model.errors import Errors, Given, Precision, Use, errors_for, errors_of_two
from dem_uncertainty.core.model.file import bare_dict
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.model.stated import stated_model
from dem_uncertainty.core.model.support import Support
from dem_uncertainty.core.model.terms import Term
from support.arrays import close, covariance_matrix, normal, said, source, weighted_fit

GRID, (ROWS, COLS) = Grid(24, 30, 10, 7), np.indices((24, 30))
NOTHING, WHITE = AlignmentRecord.of_nothing(), Component("nugget", 0, 1.0)


def test_a_plane_fitted_to_partly_stable_cells_changes_a_sums_variance_as_on_pixels():
    parts, sigma = (Component("nugget", 0, 4.0), Component("exponential", 150, 0.1, False)), 1 + COLS // 3 / 5
    stable, inside = (COLS > 11) & ((ROWS + COLS) % 3 == 0), (ROWS < 9) & (COLS < 9)
    record = replace(
        NOTHING, stable=(255 * block_means(1.0 * stable, 3)).round(), cell=(3, 3), offset=True, tilt=True
    )
    errors, plane = (
        Errors(source(ROWS, 10, 7), ErrorModel(parts), source(sigma, 10, 7)),
        np.c_[np.ones(720), ROWS.ravel() // 3, COLS.ravel() // 3],
    )
    term, matrix = AlignmentTerm(record, errors, Monitor()), covariance_matrix(parts, ROWS >= 0, 10, 7, sigma)
    fitted = inside.ravel() @ plane @ weighted_fit(plane, np.eye(720), stable.ravel())
    summary = term.summary(1.0 * inside, inside * errors.gain(GRID.whole), GRID.whole)
    own, left = 1.0 * inside.ravel(), inside.ravel() - fitted
    close(
        [term.own_variance(summary), term.variance(own @ matrix @ own, summary)],
        [fitted @ matrix @ fitted, left @ matrix @ left],
        0.03,
    )


def test_the_parts_of_a_corrected_sum_add_up():
    cells, kept = OnCells(None, np.full((3, 1, 1), 10.0)), OnCells(None, np.full((3, 1, 1), 4.0))
    correction = SimpleNamespace(
        explained=lambda sums: [0.6 * each.layers.max() for each in sums],
        scale=lambda _: 1.5,
        doubt=lambda _: 0.7,
        removed=lambda each: 0.3 * each.layers.max(),
        true=SimpleNamespace(vector=lambda *_: 0, trend_variance=lambda _: 0.8),
    )
    adjustments = Adjustments(
        replace(NOTHING, cell=(2, 3), beyond=1.0 * COLS[:12, :10]),
        Errors(source(ROWS), ErrorModel((WHITE,))),
        Monitor(),
    )
    close(adjustments.summary(2.0 * (COLS == 10), ROWS, GRID.whole).systematic, 2 * 24 * 3)
    adjustments._correction = correction
    adjustments._terms = [
        SimpleNamespace(
            variance=lambda start, own: start - 1 + own,
            fine_variance=lambda own: own,
            own_variance=lambda _: 2,
        )
    ]
    whole = Summary([0.5], 2.0, cells)
    part = whole._replace(uncorrected=Summary([0.25], 0, kept))
    close(adjustments.plain(whole, 9), [3 + 2, 8.5 + 4])
    close(
        adjustments.final([whole, part, whole._replace(uncorrected=whole)], [9] * 3),
        [[0, 3 * 1.5 + 0.7 + 0.5], [1.2, 5.7 + 2.4 - 1], [3, 8.5]],
    )
    close([adjustments.fitted(each, 4.5, 6) for each in (whole, part)], [0.5 + 0.8 * 1.5, 0.5 + 4 * 2 / 8])


BELOW = np.indices((11, 40))[0] > 0


def term_of(scale=1.0, power=0.0, disputed=None, known=BELOW):
    """Of 400 known cells, 30 m too high; the first row of cells is wanted, and 3 m higher still."""
    done = Correction(
        1, 33.0 - 3 * known, *[0 * known] * 3, np.full(known.shape, np.log(scale)), 1 * known, np.ones(1),
        np.ones(1), 1, (1, power), bare_dict(ErrorModel((WHITE,))), disputed=disputed,
    )  # fmt: skip
    return CorrectionTerm(
        replace(NOTHING, correction=done), Errors(source(ROWS), ErrorModel((WHITE,))), (None, None)
    )


def in_a_row(cells):
    return OnCells(Window(0, 2, 1, cells), np.full((3, 1, cells), 7))


@pytest.mark.parametrize(
    ("scale", "cells", "expected"),
    [(4, 1, 4), (4, 16, 4), (0.25, 1, 1), (0.25, 2, 0.5), (1 / 16, 4, 1 / 8), (2.0**-32, 16, 2.0**-15)],
)
def test_withheld_patches_widen_any_sum_and_narrow_only_one_of_about_their_size(scale, cells, expected):
    close(term_of(scale).scale(in_a_row(cells)), expected)
    close(noise_of_means(np.array([[9, 1, 3, 8]]), np.array([[0, 1, 1, 2]])), [1, 8])


@pytest.mark.parametrize(
    ("power", "cells", "disputed", "expected"),
    [(0, 16, None, 0), (0.6, 8, None, 0), (0.6, 32, None, 0.75), (0, 4, -2, 4), (0.6, 16, 0.5, 0.25 + 0.5)],
)
def test_a_sum_is_doubted_for_ground_left_out_and_beyond_the_check_of_uneven_errors(
    power, cells, disputed, expected
):
    term = term_of(power=power, disputed=disputed and np.full((11, 40), disputed))
    close(term.doubt(in_a_row(cells)) / (7 * cells) ** 2, expected)


def test_a_small_sum_in_a_large_gap_is_as_far_beyond_the_check_as_the_gap():
    radius = np.hypot(*np.indices((60, 60)) - 29.5)
    term, gap = term_of(0.25, 0.6, known=radius > 15), 1.0 * (radius <= 15)
    # A third of the radius from the rim is the mean of a disc.
    sums = [
        OnCells(Window(0, 0, 60, 60), np.array([each] * 3)) for each in (gap, 1.0 * (abs(radius - 10) < 0.3))
    ]
    vouched = (3600 - gap.sum()) / 50 / gap.sum()
    for each in sums:
        close(
            [term.scale(each), term.doubt(each) / each.layers[0].sum() ** 2],
            [0.25**vouched, 1 - vouched],
            0.02,
        )
    assert sums[1].cells < (3600 - gap.sum()) / 50


@pytest.mark.parametrize(("known", "on"), [(0.06, False), (0.08, True)])
def test_a_sum_is_on_known_ground_from_a_twentieth_on(known, on):
    grid = Grid(24, 30, 10, 7, np.where(np.arange(24) == 15, 10, 99), np.full(24, 7))
    term = SimpleNamespace(
        cells=CellGrid((3, 0), (4, 2), (5, 9)),
        _grid=grid,
        done=SimpleNamespace(unused=np.full((5, 9), 1 - known)),
    )
    assert CorrectionTerm.is_on_known_ground(term, OnCells(Window(2, 1, 2, 3), np.full((3, 2, 3), 560))) == on


def test_a_record_keeps_its_place_on_the_map_on_other_pixels():
    record = replace(
        NOTHING, origin=(2, 3), cell=(4, 5), georeference=(1000, 10, 5000, -7), screened=ROWS, screened_cell=3
    )
    other = record.on((970, 20, 5070, -3.5))
    assert (other.origin, other.cell, other.left_out.cell, other.cells(ROWS, 1.5).cell) == (
        (24, 3),
        (8, 2.5),
        (24, 7.5),
        (12, 3.75),
    )


def test_a_difference_is_known_by_its_values_at_stable_cells():
    values = normal(24, 30)
    record = replace(NOTHING, stable=np.where(ROWS[:6, :6] < 3, 100, 255), origin=(2, 1), cell=(3, 4))
    close(record.probe(source(values)), values[12:19:3, 3:24:4].ravel(), 1e-6)
    record = replace(record, witness=tuple(record.probe(source(values))))
    others = (
        values * 1.0009,
        values * 1.0011,
        np.where(COLS < 4, values, np.nan),
        np.where(COLS + ROWS < 19, values, np.nan),
    )
    assert [record.is_of(source(each)) for each in others] == [True, False, True, False]


def test_a_profiles_knots_and_stretches():
    term = Term("stripes", np.arange(40.0), (30, -8, 19.5))
    close(term.surface(np.array([0.2, -0.5]), np.array([0.5, 0.25]), None), [21.5, 2.5])
    assert term.stretches(np.array([-9, 0.2, 9]), 0.5, 8).tolist() == [0, 4, 7]


def test_a_model_for_a_precision_raster_of_finer_pixels_takes_its_values_as_they_are():
    model = ErrorModel((replace(WHITE, in_precision=0.5),), support=Support(10, 10)).on(Support(20, 20))
    close([model.components[0].original.variance, model.components[0].variance], [1, 0.25])
    finer = ErrorModel((replace(WHITE, in_precision=0.5),), support=Support(10, 10)).for_precision_on(
        Support(30, 30)
    )
    close(finer.on(Support(30, 30)).in_precision, [0.5, 0])
    assert [Component("gaussian", 90, 1, ratio=0.5, wavelength=each).finest for each in (0, 60, 200)] == [
        45,
        30,
        45,
    ]


def test_two_precision_rasters_add_in_squares_and_a_differences_is_refused():
    first, second = (Precision(source(each), Support(10, 10)) for each in (3 + 0 * ROWS, 1 + COLS))
    close(
        errors_of_two(source(ROWS), None, [first, second], Monitor()).sigma(GRID.whole), np.hypot(3, 1 + COLS)
    )
    with pytest.raises(InputError, match="of a difference already"):
        errors_of_two(source(ROWS), None, [first, replace(second, subject="difference")], Monitor())


@pytest.mark.parametrize(
    ("low", "others", "keys"), [(1, 3, []), (2, 3, ["model-converted"]), (2, 1.9, ["model-unsuited"])]
)
def test_a_precision_raster_below_the_unscaled_components_is_warned_of(low, others, keys):
    model = ErrorModel((WHITE, Component("gaussian", 90, 4.0, False)))
    given = Given(model, Precision(source(np.where(low > COLS, 1.99, others)), Support(10, 10)))
    assert said(errors_for, "dem", source(ROWS), given, Use.FIELDS) == keys


@pytest.mark.parametrize(("sigma", "found"), [(0.55, 0.275), (0.45, 0.45)])
def test_an_untagged_precision_raster_is_of_the_pixels_that_its_size_suggests(sigma, found):
    model, given = (
        ErrorModel((WHITE.times(0.5),), support=Support(5, 5)),
        Precision(source(np.full((24, 30), sigma)), Support(10, 10)),
    )
    close(
        errors_for("dem", source(ROWS), Given(model, given), Use.PIXELS, Monitor()).sigma(GRID.whole),
        found,
        1e-5,
    )


@pytest.mark.parametrize(
    ("reach", "tried"), [(60, (20, 60, 180)), (0, (0, 10, 100)), (None, (100 / 3, 100, 300))]
)
def test_a_stated_accuracy_says_what_other_ranges_would_give(reach, tried):
    model = stated_model(3.92, "LE95", reach, Grid(99, 99, 10, 10), monitor := Monitor())
    assert (model.variance, model.components[0].range) == (4, tried[bool(tried[0])])
    text = [*monitor.assumptions, *monitor.warnings][-1]
    slopes, means = (
        [float(each) for each in part.split(end)[0].split(",")]
        for part, end in zip(text.split("σ = ")[1:], "°m")
    )
    horn = np.outer([1, 2, 1], [-1, 0, 1]).ravel() / 80
    parts = [[Component("exponential" if each else "nugget", each, 4.0)] for each in tried]
    close(
        slopes,
        [
            np.degrees(np.arctan(np.sqrt(horn @ covariance_matrix(each, np.ones((3, 3), bool)) @ horn)))
            for each in parts
        ],
        0.05,
    )
    close(means, [covariance_matrix(each, np.ones((30, 30), bool)).mean() ** 0.5 for each in parts], 0.05)
    assert "square of 300 m" in text and "from its LE95" in monitor.assumptions[0]
