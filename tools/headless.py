"""Run the plugin through `qgis_process`, in a scratch profile, with no screen."""

import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from .checkout import link


def executable(name="qgis_process"):
    """The first on the PATH. Debian 12's `qgis_process` wrapper is broken; the program behind it works."""
    found = shutil.which(name)
    return shutil.which(f"{found}.bin") or found


@functools.cache
def environment(profile, plugins=None, stock=False):
    """The variables for a profile in which the plugin is enabled.

    Unless `stock`, QGIS also sees the packages of the Python that calls this, such as numba.
    """
    variables = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}
    variables.update(
        PATH=f"{Path(executable()).parent}:/usr/bin:/bin",
        QT_QPA_PLATFORM="offscreen",
        QGIS_CUSTOM_CONFIG_PATH=str(profile),
        QGIS_PLUGINPATH=str(link() if plugins is None else plugins),
        XDG_RUNTIME_DIR=str(profile),
    )
    if not stock:
        variables["PYTHONPATH"] = os.pathsep.join(path for path in sys.path if path.endswith("site-packages"))
    Path(profile).mkdir(parents=True, exist_ok=True, mode=0o700)
    command = [executable(), "plugins", "enable", "dem_uncertainty"]
    subprocess.run(command, env=variables, capture_output=True, check=False)
    return variables


def command(algorithm, parameters):
    """The command line for one of our algorithms, or for a model file."""
    name = str(algorithm) if str(algorithm).endswith(".model3") else f"demuncertainty:{algorithm}"
    pairs = [
        f"{key}={str(each).lower() if isinstance(each, bool) else each}"
        for key, value in parameters.items()
        for each in (value if isinstance(value, list) else [value])
    ]
    return [executable(), "run", name, "--json", "--", *pairs]


def run(algorithm, parameters, variables):
    """The results of a run. A failure raises RuntimeError with what QGIS printed."""
    done = subprocess.run(
        command(algorithm, parameters), env=variables, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    return json.loads(done.stdout[done.stdout.index("{") :])["results"]
