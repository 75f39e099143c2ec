"""Which surveys are compared, and how the links' shifts become each survey's."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dem_uncertainty.core import Monitor, Options, Shape
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.stable import LeftOut
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.model.terms import Term
from dem_uncertainty.core.series import links, placing
from dem_uncertainty.core.series.pairs import Compared
from support.arrays import close, mask_of, normal, source

GRID, LINKS = Grid(16, 24, 10, 7), [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]
DESIGN, NAMES = links.incidence(LINKS, 4), list("abcd")
NOTHING = AlignmentRecord.of_nothing()


def compared(**given):
    return Compared(**{**dict.fromkeys(Compared.__dataclass_fields__), "record": NOTHING, **given})


def test_footprints_weigh_a_cell_by_the_ground_and_the_polygons_in_it(monkeypatch):
    monkeypatch.setattr(links, "CELLS", 6)
    rows, cols = np.indices((16, 24))
    dems = [source(np.where(seen, 1.0, np.nan), 10, 7) for seen in (cols < 10, cols >= 6, rows < 99)]
    found = links.Footprints.of(
        dems, mask_of(rows >= 4), [Shape.from_mask((rows < 4) & (cols < 6))], Monitor()
    )
    close(found.areas, 70 * 16 * np.array([10, 18, 24]))
    close(found.shares[0, :6], [1, 1, 0.5, 0, 0, 0])
    close(found.worth[:3], 16 / (0.05 * 16 * 18) + np.array([2, 1, 0]) / 3 / 0.3)
    assert found.stable[2].tolist() == [120, 216, 288]
    close(links.seen_twice(dems[:2]).read(GRID.whole), np.where((cols >= 6) & (cols < 10), 0, np.nan))


@pytest.mark.parametrize(("cover", "order"), [(0.81, [2, 1, 3, 0, 4]), (0.79, [1, 3, 0, 4, 2])])
def test_surveys_that_cover_nearly_the_most_go_first_from_the_middle_date_outwards(cover, order):
    assert (
        links.Footprints("abcde", np.array([[3, 3, 3 * cover, 3, 3]]).T, np.ones(1), None, None).by_cover
        == order
    )


@pytest.mark.parametrize(("shared", "linked"), [(190, False), (210, True)])
def test_the_first_and_last_surveys_are_compared_if_they_share_a_fifth(shared, linked):
    stable = np.full((5, 5), 1000)
    stable[0, 4] = stable[4, 0] = shared
    assert (
        (0, 4) in links.Footprints("abcde", np.ones((5, 1)), np.ones(1), stable, None).links([2, 1, 3, 0, 4])
    ) == linked


def placed(monkeypatch, motions, sigma=0.1, planes=None, wrong=0.0):
    """With links that measure these motions of four surveys."""
    dems, monitor = [source(np.full((16, 24), n), 10, 7, name) for n, name in enumerate(NAMES)], Monitor()
    planes = np.zeros((4, 3)) if planes is None else planes

    def measure(dem, reference, *_):
        j, i = (NAMES.index(each.name) for each in (dem, reference))
        motion = motions[j] - motions[i] + wrong * ((i, j) == (1, 2)) * np.eye(4)[0]
        return placing.Measured(
            motion, np.eye(2) / sigma**2, planes[j] - planes[i], np.hypot(1 + i, 1 + j), None
        )

    monkeypatch.setattr(placing, "_measure", measure)
    footprints = SimpleNamespace(
        names=NAMES, by_cover=range(4), links=lambda *_: LINKS, require_joined=lambda *_: None
    )
    return placing.place(dems, mask_of(None), footprints, Options().alignment, monitor), monitor


def test_surveys_move_onto_the_central_one_if_their_shift_or_turn_is_clear(monkeypatch):
    motions = np.array([[-9, 4, 0.01, 0], [0.3, 0.2, 0.002, 0], [0, 0, 0, 0], [0.4, -0.2, 0, 0]]) + np.array(
        [5, 6, 0.1, 0.1]
    )
    found, monitor = placed(monkeypatch, motions)
    # Between two corners of two triangles with a common side, the effective resistance is ⅝, and along that side ½.
    assert (found.datum, found.ranking, monitor.doubts) == (2, [0, 1, 2, 3], [])
    close(found.motions, [[-9, 4, 0.01, 0], [0.3, 0.2, 0, 0], [0] * 4, [0.4, -0.2, 0, 0]], atol=1e-9)
    close(found.covariances, np.multiply.outer([5 / 8, 1 / 2, 0, 5 / 8], 0.01 * np.eye(2)), atol=1e-9)
    assert placed(monkeypatch, motions, 0.12)[0].motions[:, 0].round(6).tolist() == [-9, 0, 0, 0.4]


def test_the_datum_is_central_in_height_too_and_a_tilt_counts_by_its_spread(monkeypatch):
    planes = np.array([[0, 0, 0], [0, 12**0.5, 0], [2, 0, 0], [-0.1, 12**0.5, 12**0.5]])
    assert placed(monkeypatch, np.zeros((4, 4)), planes=planes[[2, 3, 0, 1]])[0].datum == 3


@pytest.mark.parametrize(("wrong", "keys"), [(3.9, []), (4.5, ["alignment-weak"])])
def test_a_link_that_gives_way_by_half_a_pixel_is_warned_of(wrong, keys, monkeypatch):
    found, monitor = placed(monkeypatch, np.zeros((4, 4)), wrong=wrong)
    assert [each.key for each in monitor.doubts] == keys and not found.motions.any()


def test_a_links_information_is_the_inverse_of_its_covariance_in_metres(monkeypatch):
    covariance, record = (
        np.array([[4e-4, 1e-4], [1e-4, 2e-4]]),
        replace(NOTHING, terms=(Term("plane", np.ones(3)),)),
    )
    shift = SimpleNamespace(pixels=np.array([1.0, 2]), covariance=covariance, directions=2)
    monkeypatch.setattr(
        placing, "align", lambda *_: SimpleNamespace(measured=shift, record=record, nmad_after=1)
    )
    found = placing._measure(source(normal(16, 24), 10, 7), None, None, None, Monitor())
    close(found.motion, [20, -7, 0, 0])
    close(
        np.linalg.inv(found.information),
        np.array([[0.02, -0.007], [-0.007, 0.0196]]) + 70 * 0.003**2 * np.eye(2),
    )


def test_change_is_lasting_if_the_longest_link_or_many_show_it():
    classes = np.array(
        [[5, 0, 5, 3, 0], [0, 0, 5, 3, 4], [0, 0, 0, 3, 4], [0, 0, 0, 3, 4], [0] * 5], np.uint8
    )
    classes[1, 1], order = 5, [(0, 1), (1, 4), (2, 3), (3, 4), (4, 5)]
    measured = {
        link: placing.Measured(0, 0, 0, 0, LeftOut(each[None], (0, 0), (2, 2)))
        for link, each in zip(order, classes)
    }
    measured[4, 5] = measured[4, 5]._replace(
        left_out=LeftOut(classes[:1] * (np.arange(5) == 0), (0, 0), (2, 2))
    )
    found = placing._lasting_change(measured, GRID, monitor := Monitor())
    assert found.classes.tolist() == [[0, 5, 5, 0, 4]] and monitor.warnings[0].startswith("840 m²")
