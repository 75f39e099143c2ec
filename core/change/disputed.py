"""How the correction would differ if the ground that was left out as changed were an error of the DEMs.

A steep high of the error looks like change. Kriging without it takes too little off the outlines beside it, and its
variance, which holds for ground that is missing by chance, does not show that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from ..grids.grid import Array
from ..linear.conditioning import Kriging, grouped
from ..linear.corrected_sums import noise_of_means
from .known_ground import MARGIN, KnownGround

# Groups of the ground that was kept, and of the rest.
KEPT_MEANS, DISPUTED_MEANS = 300, 150
# A region whose furthest mean is missed by this many σ is as likely error as change. The odds fall by this power.
EVEN_ODDS, STEEPNESS = 7.0, 8
# In σ: the same for a rim that follows its outline's change. It is one test, not the furthest of many.
EVEN_FOR_RIMS = 3.5


def plausibility(scores: Array) -> Array:
    """The chance that a region which stands out by so many σ is an error.

    >>> plausibility(np.array([3.0, 7.0, 14.0])).round(3)
    array([0.999, 0.5  , 0.004])
    """
    return 1 / (1 + (scores / EVEN_ODDS) ** STEEPNESS)


def disputed_field(
    ground: KnownGround, noise: Callable[[KnownGround], Array], kept: Kriging, field: Array, following: Array
) -> Array | None:
    """In metres on the cells, or None if nothing was left out. A weighted sum of it is a σ of that sum's correction.

    It is what kriging from the ground left out would add to the `field`, with each region's miss cut down to the root
    of its `plausibility`. It is 0 where screening took the ground: who measures that has called it change.
    `following` is by how many σ each cell shares in the change of an outline.
    """
    used, (screened, total, *margin) = np.r_[False, kept.active][kept.labels], ground.screened
    whole = replace(ground, count=ground.count + screened * ~used)
    if not (others := ~used & (ground.usable | (whole.usable & (screened > 0)))).any():
        return None
    masked = (ground.wanted > 0) & ~ndimage.maximum_filter(screened > 0, 3)
    first, second = (
        grouped(cells, ndimage.distance_transform_edt(~wanted) + 0.5 if wanted.any() else 1.0 * cells, most)
        for cells, wanted, most in ((used, ground.wanted > 0, KEPT_MEANS), (others, masked, DISPUTED_MEANS))
    )
    labels, rest = first + (second + first.max()) * others, slice(first.max(), None)
    kriging = Kriging(kept.tables, ground.gain, labels, kept.basis, noise_of_means(noise(whole), labels))

    misses = kriging.means(
        others * ((ground.count * ground.mean + total) / np.maximum(whole.count, 1) - field)
    )
    covariance = np.linalg.pinv(kriging.precision[rest, rest], 1e-12, hermitian=True)
    numbers = ndimage.label(others, np.ones((3, 3)))[0]
    regions, groups = numbers[others] - 1, second[others] - 1
    # Real change has a fringe that errors could explain, so a region goes by its furthest mean.
    scores = np.abs(misses[rest]) / np.sqrt(np.maximum(covariance.diagonal(), 1e-30))
    scores = _most(np.maximum(scores[groups], following[others] * EVEN_ODDS / EVEN_FOR_RIMS), regions)
    # Change that runs only just past its outline shows in the margin, and is diluted beyond it.
    shares = sparse.csr_matrix((1 / np.bincount(regions)[regions], (regions, groups))).toarray()
    count, missed = (_by_region(numbers, each, ground) for each in (margin[0], margin[1] - margin[0] * field))
    variances = np.sum(shares @ covariance * shares, axis=1) + 1e-30
    # A margin is noisier than its region by as much as it is smaller.
    size = np.minimum(count / np.bincount(regions, whole.count[others]), 1)
    scores = np.maximum(scores, np.abs(missed / np.maximum(count, 1)) * np.sqrt(size / np.abs(variances)))
    misses[rest] *= np.sqrt(plausibility(_most(scores[regions], groups)))
    return kriging.field(misses) * (1 - np.minimum(screened / np.prod(ground.cells.cell), 1))


def _by_region(numbers: Array, values: Array, ground: KnownGround) -> Array:
    """The sum of the cells' values in each numbered region, and within the margin's width of it."""
    nearest = ndimage.maximum_filter(numbers, 2 * int(np.ceil(MARGIN / ground.cells.cell[0])) + 1)
    return np.bincount(np.where(numbers > 0, numbers, nearest).ravel(), values.ravel())[1:]


def _most(values: Array, classes: Array) -> Array:
    """The largest value of each class."""
    found = np.zeros(classes.max() + 1)
    np.maximum.at(found, classes, values)
    return found
