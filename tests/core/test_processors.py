"""An older processor, whose routines round otherwise, gives the same results."""

import os
import pickle
import platform
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Options, analyse_arrays
from dem_uncertainty.core.linear.conditioning import grouped
from dem_uncertainty.core.noise.covariance import bases
from dem_uncertainty.core.noise.forms import HEIGHT, Variable
from dem_uncertainty.core.noise.iteration import Iteration
from dem_uncertainty.core.noise.regression import Designs
from support.arrays import close, mountains, normal

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="the older routines are those of x86")


def results():
    ground, glacier = mountains(160), np.pad(np.ones((50, 50), bool), 55)
    errors = normal(160, 160) + 30 * ndimage.gaussian_filter(normal(160, 160, seed=1), 9)
    dem = ndimage.shift(ground, (0.3, -0.6), mode="nearest") + errors - 5 * glacier
    change = analyse_arrays(dem, ground, 10, polygons=[glacier], options=Options(check=False))
    assert change.corrected.term
    designs, ones = Designs([Variable(HEIGHT, "height", np.ones((40, 2)))]), np.ones(40)
    patches = Iteration(normal(40, 11, 11), normal(40, 2), designs, 0, 1, 1)._sample(ones, ones, 0 * ones)
    return {
        "shift": change.alignment.record.shift[:2],
        "difference": change.difference.values,
        "groups": grouped(~glacier, ndimage.distance_transform_edt(~glacier) + 0.5, 800),
        "patches": patches.contrasts @ np.hstack(bases()).T,
    }


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    internals = import_module(f"numpy.{'core' if np.__version__ < '2' else '_core'}._multiarray_umath")
    variables = {
        **os.environ,
        "OPENBLAS_CORETYPE": "Nehalem",
        "NPY_DISABLE_CPU_FEATURES": " ".join(
            filter(internals.__cpu_features__.get, internals.__cpu_dispatch__)
        ),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    path = tmp_path_factory.mktemp("older") / "results"
    subprocess.run([sys.executable, __file__, path], env=variables, check=True)
    return results(), pickle.loads(path.read_bytes())


def test_the_shift_is_the_same_to_the_last_digit(both):
    assert both[0]["shift"] == both[1]["shift"]


def test_the_corrected_difference_is_the_same_to_a_millimetre(both):
    close(both[0]["difference"], both[1]["difference"], 0, 1e-3)


def test_cells_around_a_symmetric_outline_fall_in_the_same_groups(both):
    np.testing.assert_array_equal(both[0]["groups"], both[1]["groups"])


def test_the_noise_fit_sees_the_same_patches(both):
    close(both[0]["patches"], both[1]["patches"], 0, 1e-9)


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump(results(), file)
