"""Error fields beside GSTools' default generator: the same model and grid, in the same run."""

import json
import subprocess
import time

import numpy as np

from dem_uncertainty.core.grids.grid import Window
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.model.error_model import ErrorModel
from dem_uncertainty.core.propagation.fields import RandomField
from dem_uncertainty.core.runtime.blas import one_blas_thread

from .measuring import machine, print_table
from .peers import peer_python

SIDE, PIXEL, OURS, THEIRS = 400, 5.0, 100, 2
# The ranges of Hugonnet et al.'s Mont Blanc case. Time does not depend on the variances.
PAPER = (
    Component("gaussian", 30, 0.93),
    Component("spherical", 3900, 0.02),
    Component("spherical", 11200, 0.05),
)
MODELS = {"Gaussian, 30 m": PAPER[:1], "Spherical, 3.9 km": PAPER[1:2], "30 m, 3.9 km and 11.2 km": PAPER}
# GSTools' length scale is our range once each shape is rescaled.
GSTOOLS = """
import functools, json, operator, sys, time
import gstools, numpy
parts, side, pixel, count = json.loads(sys.argv[1])
shapes = {"gaussian": (gstools.Gaussian, 2), "spherical": (gstools.Spherical, 1)}
models = [shapes[s][0](dim=2, var=v, len_scale=r, rescale=shapes[s][1]) for s, r, v in parts]
model, axis = functools.reduce(operator.add, models), numpy.arange(side) * pixel
start = time.perf_counter()
field = gstools.SRF(model)
for seed in range(count):
    field.structured([axis, axis], seed=seed)
seconds = (time.perf_counter() - start) / count
print(json.dumps([gstools.__version__, seconds, model.variogram(axis[1:]).tolist()]))
"""


def ours(components):
    """Seconds a field, on one thread, with the set-up included."""
    start = time.perf_counter()
    field = RandomField(components, PIXEL, PIXEL, seed=0)
    for number in range(OURS):
        field.read(Window(0, 0, SIDE, SIDE), number)
    return (time.perf_counter() - start) / OURS


def main():
    python, rows = peer_python("gstools", "gstools==1.7.0"), []
    for name, components in MODELS.items():
        request = json.dumps([[(c.model, c.range, c.variance) for c in components], SIDE, PIXEL, THEIRS])
        output = subprocess.run([python, "-c", GSTOOLS, request], capture_output=True, check=True).stdout
        version, theirs, variogram = json.loads(output)
        lags = np.arange(1, SIDE) * PIXEL
        np.testing.assert_allclose(variogram, ErrorModel(components).semivariance(lags), rtol=1e-6)
        with one_blas_thread():
            seconds = ours(components)
        rows.append([name, f"{theirs:.2f} s", f"{seconds * 1000:.1f} ms", f"{theirs / seconds:,.0f}×"])
    print(f"One field of {SIDE} × {SIDE} pixels of {PIXEL:g} m. {machine()}\n")
    print_table(["Model", f"GSTools {version}", "This plugin", "Ratio"], rows)


if __name__ == "__main__":
    main()
