"""Gain and loss, outlines, rates, masses, budgets, height bands and simulated volumes, against sums by hand."""

from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dem_uncertainty.core import Component, Density, ErrorModel, InputError, Monitor, Options, Period, Shape
from dem_uncertainty.core.change.cut_and_fill import Split
from dem_uncertainty.core.change.dates import period, readings
from dem_uncertainty.core.change.height_bands import band_columns, by_height
from dem_uncertainty.core.change.workflow import Difference, polygon_stage
from dem_uncertainty.core.grids.grid import centres
from dem_uncertainty.core.linear.weighted_sums import weighted_variance
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.simulation import simulate
from dem_uncertainty.core.points.volumes import simulated_volumes
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import source, square
from support.yards import features

SHORT, LONG = Component("gaussian", 25, 0.25), Component("spherical", 600, 0.002)
ROWS, COLS = np.indices((128, 128))
DISC = np.hypot(ROWS - 63.5, COLS - 63.5) < 50
WEST, EAST = (DISC & (sign * (COLS - 63.5) > 3) for sign in (-1, 1))


def measured(values, masks=(DISC,), parts=(SHORT,), groups=(), **options):
    found = features([Shape.from_mask(each) for each in masks], 10, groups=groups)
    return polygon_stage(
        found, Difference(Errors(source(values), ErrorModel(parts))), Options(**options), Monitor()
    )


def noise(seed):
    return correlated_field([SHORT], square(128), np.random.default_rng(seed))


@pytest.mark.parametrize(
    "change",
    [0 * DISC, -1.0 * WEST, 0.2 * DISC, 0.25 * WEST - 0.25 * EAST, 0.2 * WEST - 5.0 * (EAST & (ROWS < 30))],
    ids=["none", "cut", "thin", "thin both ways", "thin beside deep"],
)
def test_gain_and_loss_hold_no_noise_and_keep_thin_change(change):
    truth = 100 * np.array([change[change > 0].sum(), change[change < 0].sum()])
    changes = [measured(change + noise(seed)).features[0].change for seed in range(50)]
    found = np.array([each.gain_and_loss for each in changes])
    errors, sigmas = found[:, ::2] - truth, found[:, 1::2]
    np.testing.assert_allclose(found[:, ::2].sum(axis=1), [each.volume for each in changes])
    # Summing the signs of pixels would add 0.2 m to each.
    assert (
        np.abs(errors.mean(axis=0)).max() < 0.03 * 100 * DISC.sum() and sigmas.max() < 0.1 * 100 * DISC.sum()
    )
    assert np.mean(np.abs(errors) <= 1.96 * sigmas) > 0.85


def test_clear_sides_have_the_errors_of_their_own_ground():
    west, east = DISC & (COLS < 40), DISC & (COLS >= 40)
    gain, gain_sigma, loss, loss_sigma = (
        measured(9.0 * west - 7.0 * east, parts=(SHORT, LONG)).features[0].change.gain_and_loss
    )
    assert (gain, loss) == pytest.approx((900 * west.sum(), -700 * east.sum()))
    assert [gain_sigma, loss_sigma] == pytest.approx(
        [weighted_variance(100.0 * each, (SHORT, LONG), 10, 10) ** 0.5 for each in (west, east)], rel=1e-3
    )


def test_change_too_fine_to_sign_widens_both_sides():
    change = 0.6 * np.where((ROWS // 3 + COLS // 3) % 2, 1, -1)
    gain, gain_sigma, loss, loss_sigma = measured(change + noise(0)).features[0].change.gain_and_loss
    truth = 30 * DISC.sum()
    assert 0.5 < (truth - gain) / gain_sigma < 2 and 0.5 < (truth + loss) / loss_sigma < 2


@pytest.mark.parametrize(("together", "wanted"), [(5, (5, 13)), (7, (7, 17))])
def test_the_sides_of_a_total_are_as_correlated_as_its_volumes(together, wanted):
    total = Split.of_sum([Split(10, -1, 3, 5, 1), Split(20, -2, 4, 12, 2)], np.array([3.0, 4]), together)
    assert total == pytest.approx((30, -3, *wanted, 3))
    assert total.of(25) == pytest.approx((30, np.hypot(wanted[0], 3), -5, np.hypot(wanted[1], 3)))


@pytest.mark.parametrize(
    ("change", "of_volume", "of_mean"),
    [
        (-4.0 * DISC, 4, 0),
        (DISC * (np.hypot(ROWS - 63.5, COLS - 63.5) - 50) / 5, 0, 10 / 3),
        (DISC * (COLS - 63.5) / 25, 1, 1),
    ],
    ids=["even", "fading", "tilted"],
)
def test_an_outlines_error_is_the_change_along_it(change, of_volume, of_mean):
    found = measured(change, parts=(Component("nugget", 0, 1e-6),), outline_sigma=6).features[0].change
    band = 2 * np.pi * 500 * 6
    assert (found.volume_sigma / band, found.sigma * found.area / band) == pytest.approx(
        (of_volume, of_mean), rel=0.08, abs=0.25
    )


def test_a_shared_edge_is_no_outline_of_the_total():
    halves = [DISC & (COLS < 64), DISC & (COLS >= 64)]
    whole, parts = (measured(-4.0 * DISC, each, outline_sigma=6) for each in ([DISC], halves))
    assert parts.totals[0].change.volume_sigma == pytest.approx(whole.totals[0].change.volume_sigma, rel=1e-3)


def test_rates_masses_and_the_budget():
    options = {"period": Period(8, 0.4), "density": Density(850, 60), "outline_sigma": 2}
    inventory = measured(-4.0 * DISC, [WEST, EAST], (SHORT, LONG), "ab", **options)
    total = {name: each[-1] for name, each in inventory.total_columns().items()}
    rate_sigma, weights = np.hypot(total["dh_sigma"] / 8, 0.5 * 0.05), 100.0 * (WEST | EAST)
    assert (total["dh_rate"], total["rate_sigma"]) == pytest.approx((-0.5, rate_sigma))
    assert (total["mwe_rate"], total["mwe_sigma"]) == pytest.approx(
        (-0.425, np.hypot(0.85 * rate_sigma, 0.03))
    )
    assert total["mass_t"] == pytest.approx(-3.4 * weights.sum())
    sigmas = [0.85 * weighted_variance(weights, [each], 10, 10) ** 0.5 for each in (SHORT, LONG)]
    sigmas += [0, 0, 0.85 * inventory.totals[-1].change.outline[0], 0.24 * weights.sum()]
    assert total["mass_sigma"] == pytest.approx(np.linalg.norm(sigmas), rel=1e-4)
    shares = [total[f"pc_{each}"] for each in ("short", "long", "fitted", "voids", "outline", "density")]
    assert shares == pytest.approx(100 * np.square(sigmas) / total["mass_sigma"] ** 2, rel=1e-3)
    assert "measure the density" in inventory.budget(inventory.totals[-1]).advice
    assert "dh_rate" not in measured(-4.0 * DISC, density=Density(850)).columns([])


@pytest.mark.parametrize(("value", "sigma"), [(0, 0), (0.85, 0), (-850, 0), (1e5, 0), (850, -1), (850, 850)])
def test_an_impossible_density_is_refused(value, sigma):
    with pytest.raises(InputError, match="kg/m³"):
        Density(value, sigma)


@given(
    st.dates(date(1900, 1, 1), date(2100, 1, 1)),
    st.sampled_from(
        ["%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%d %B %Y", "%b %d, %Y", "%d-%b-%Y", "%Y-%m-%dT10:30:00Z"]
    ),
)
def test_any_date_in_any_clear_spelling(day, form):
    assert {each.day for each in readings(day.strftime(form)).values()} == {day.toordinal()}


@pytest.mark.parametrize(
    ("dem", "reference", "days", "sigma"),
    [
        ("25/03/2020", "04/03/2020", 21, 0),
        ("03/25/2020", "03/04/2020", 21, 0),
        ("4.3.2020", "2020-03-01", 3, 0),
        ("1er août 2020", "1. Juli 2020", 31, 0),
        ("2020.75", "2020.25", 183, 0),
        ("2021", "2021-01-01", 182, 105.4),
        ("June 2020", "2020-04", 61, 12.2),
    ],
)
def test_the_time_between_two_dates(dem, reference, days, sigma):
    assert np.multiply(period(dem, reference, Monitor()), 365.25) == pytest.approx((days, sigma), abs=0.1)
    assert period(reference, dem, Monitor(), reference_is_newer=True).years == pytest.approx(days / 365.25)


@pytest.mark.parametrize(
    ("dem", "reference", "words"),
    [
        ("03/04/2020", "2010-01-01", "2020-04-03 or 2020-03-04"),
        ("2020-02-30", "2010", "not a date"),
        ("1/2/20", "2010", "four digits"),
        ("2020-09-01", "1 Sep 2020", "no time passed"),
        ("2010", "2020", "Swap"),
        ("2020", "", "both"),
    ],
)
def test_dates_that_give_no_rate(dem, reference, words):
    with pytest.raises(InputError, match=words):
        period(dem, reference, Monitor())


def test_height_bands_are_the_sums_of_their_pixels():
    heights, values = (
        1003.0 + 2.5 * ROWS,
        np.where(np.hypot(ROWS - 30, COLS - 40) < 6, np.nan, noise(1) - ROWS / 10),
    )
    inventory = measured(values, [WEST, EAST], groups="ab")
    columns = band_columns(inventory, source(heights), Monitor())
    rows = [dict(zip(columns, each)) for each in zip(*columns.values())]
    for name, mask, total in zip(("a", "b", "All"), (WEST, EAST, WEST | EAST), inventory.totals):
        own, of_voids = [row for row in rows if row["group"] == name], 0
        assert sum(row["vol"] for row in own) == pytest.approx(total.change.volume) and 10 < len(own) <= 26
        for row in own:
            band = mask & (heights >= row["z_low"]) & (heights < row["z_high"])
            assert (row["area_m2"], row["valid_frac"]) == pytest.approx(
                (100 * band.sum(), np.isfinite(values[band]).mean())
            )
            sigma = weighted_variance(band / band.sum(), [SHORT], 10, 10) ** 0.5
            if row["valid_frac"] == 1:
                assert (row["dh_mean"], row["dh_sigma"]) == pytest.approx(
                    (values[band].mean(), sigma), rel=1e-3
                )
            of_voids += row["vol_sigma"] ** 2 - (sigma * row["area_m2"]) ** 2
        assert of_voids == pytest.approx(total.change.voids.sigma**2, rel=0.01, abs=100)
    bands = by_height(inventory.measurer, inventory.totals[0], source(heights), Monitor(), 100)
    assert bands.measured_mean[0] == pytest.approx(np.nanmean(values[WEST & (heights < 1100)]))
    assert bands.mean[1:] == pytest.approx(bands.measured_mean[1:], abs=0.02) and bands.low[0] == 1000


def test_simulated_volumes_are_the_sums_in_each_realisation():
    values = np.random.default_rng(0).normal(5, 1, (128, 100, 40)).astype(np.float32)
    masks = WEST, EAST, DISC & (COLS < 30), COLS > 110
    found = features(
        [Shape.from_mask(each) for each in masks], 10, groups="abab", overlaps=[(0, 2)],
        union=lambda _: (Shape.from_mask(WEST), 100.0 * WEST.sum()),
    )  # fmt: skip
    monitor = Monitor()
    volumes = simulated_volumes(values, source(values[..., 0]).grid, found, 4.5, 80, monitor)
    columns = volumes.columns([*volumes.features[:2], volumes.totals[0], volumes.totals[2]])
    for n, mask in enumerate((WEST, EAST, WEST, WEST | EAST)):
        above = 100 * (values[mask[:, :100]].astype(float) - 4.5)
        net, gain, loss = above.sum(0), above.clip(0, None).sum(0), above.clip(None, 0).sum(0)
        wanted = [100 * mask.sum(), net.mean(), 1.28155 * net.std(), net.std(), *np.percentile(net, [10, 90])]
        wanted += [gain.mean(), gain.std(), loss.mean(), loss.std(), mask[:, :100].sum() / mask.sum()]
        np.testing.assert_allclose([each[n] for each in columns.values()][:-1], wanted, rtol=1e-5)
    assert "on the grid" in columns["note"][1] and "off the grid" in volumes.features[3].note
    table = volumes.by_realisation()
    assert table["vol"][80:120] == pytest.approx(net) and table["number"][80:120] == list(range(1, 41))
    assert {each.key for each in monitor.doubts} == {"voids", "unmeasured"}


def test_the_spread_of_simulated_volumes_is_that_of_their_errors():
    grid, scores = square(72), []
    masks = [(ROWS[:72, :72] // 18 == row) & (COLS[:72, :72] // 18 == col) for row, col in np.ndindex(4, 4)]
    for seed in range(4):
        rng = np.random.default_rng(seed)
        truth = 100 + correlated_field([Component("exponential", 300, 4.0)], grid, rng)
        rows, cols = np.divmod(rng.choice(72**2, 300, replace=False), 72)
        terrain = Kriging(centres(grid, rows, cols), truth[rows, cols], KrigingOptions(), "points", Monitor())
        found = features([Shape.from_mask(each) for each in masks], 10)
        volumes = simulated_volumes(simulate(terrain, grid, 60, Monitor()), grid, found, 0, 95, Monitor())
        scores += [
            (row.net.mean() - 100 * truth[mask].sum()) / row.net.std()
            for row, mask in zip(volumes.features, masks)
        ]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.25)
