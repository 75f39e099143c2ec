"""Handing a scene to xDEM 0.2.3, in its own venv."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tools.checkout import ROOT

from .peers import peer_python


def xdem_python():
    return peer_python("xdem", "xdem==0.2.3", "scikit-gstat")


def run_xdem(task, scene, dem, stable, *arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scene.npz")
        heights = {"dem": dem.astype(np.float32), "reference": scene.reference.astype(np.float32)}
        np.savez(path, **heights, stable=stable, rings=scene.rings, pixel=scene.grid.dx)
        command = [xdem_python(), "-m", "benchmarks.xdem_side", task, path, *map(str, arguments)]
        return json.loads(
            subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
        )
