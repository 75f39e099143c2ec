"""Other tools to compare with, each installed from PyPI in a venv of its own."""

import subprocess
import sys

from tools.checkout import ROOT


def peer_python(name, *requirements):
    """The interpreter of the venv that holds a peer, made on first use."""
    venv = ROOT / "build" / "peers" / name
    python, stamp = venv / "bin" / "python", venv / "installed"
    if not stamp.exists():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *requirements], check=True)
        stamp.touch()
    return python
