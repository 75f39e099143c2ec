"""GStatSim's sequential simulation of some cells. Runs in the peer's venv, and prints nodes per second."""

import sys
import time

import gstatsim
import numpy as np
import pandas as pd

scene = np.load(sys.argv[1])
z = (scene["z"] - scene["z"].mean()) / scene["z"].std()
table = pd.DataFrame({"X": scene["xy"][:, 0], "Y": scene["xy"][:, 1], "Z": z})
variogram = [0, 10.6 / 713.2, 325.75, 325.75, 1.0, "Gaussian"]
start = time.perf_counter()
found = gstatsim.Interpolation.skrige_sgs(
    scene["cells"], table, "X", "Y", "Z", 24, variogram, 30, seed=1, quiet=True
)
print(len(found) / (time.perf_counter() - start))
