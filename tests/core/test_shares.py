"""A pair's share of a region's variance, against a sum over all pairs of pixels."""

import numpy as np
import pytest

from dem_uncertainty.core import Component, ErrorModel, Monitor, Options, Period, Shape
from dem_uncertainty.core.change.shares import pair_shares
from dem_uncertainty.core.change.workflow import Difference, polygon_stage
from dem_uncertainty.core.estimation.borrowing import MeanVariogram, borrowed, to_lend
from dem_uncertainty.core.grids.features import Features
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.model.errors import Errors

GRID = Grid(12, 30, 10.0, 10.0)
MODEL = ErrorModel((Component("gaussian", 25, 2.0), Component("spherical", 400, 0.5, False)))


def test_own_and_shared_variances_are_those_of_the_pixels():
    rows, cols = np.indices((12, 30))
    masks = [(cols // 6 == n) & (rows > n) for n in range(5)]
    features = Features(
        list(map(Shape.from_mask, masks)), [100.0 * m.sum() for m in masks], [""] * 5, list("abcde")
    )
    difference = Difference(Errors(ArraySource(np.full((12, 30), -3.0), GRID), MODEL))
    inventory = polygon_stage(features, difference, Options(period=Period(4, 0.2)), Monitor())
    found = pair_shares(inventory, features, list("xxxyy"), {1: 0.5 / 2, 2: -0.5 / 8, 4: 0.0}, Monitor())
    matrix = MODEL.covariance(*(10.0 * (each.ravel()[:, None] - each.ravel()) for each in (cols, rows)))
    others = 100 * (masks[1] / 4 - masks[2] / 16).ravel()
    for group, mask, shared in (
        ("", masks[0] | masks[3], others),
        ("x", masks[0], others),
        ("y", masks[3], 0 * others),
    ):
        own = 100 * mask.ravel() / 4
        dating = (3 * own.sum() * 0.2 / 4) ** 2
        assert found[group] == pytest.approx((own @ matrix @ own + dating, own @ matrix @ shared))


def test_a_borrowed_variogram_has_the_lenders_shape_at_the_borrowers_level():
    mean, monitor, lags = MeanVariogram(), Monitor(), np.array([10, 20, 100, 300.0])
    for factor in (1, 7):
        mean.add(to_lend(MODEL.times(factor), 10))
    found = borrowed(ErrorModel((Component("nugget", 0, 9.0),)), mean.components, GRID, monitor)
    np.testing.assert_allclose(
        found.semivariance(lags), 9 * MODEL.semivariance(lags) / MODEL.semivariance(lags[1]), 1e-3
    )
    assert found.gain(np.array(3.0)) == pytest.approx(1) and monitor.doubts[0].key == "borrowed"
