"""Make this checkout importable as `dem_uncertainty`, whatever its folder is called."""

import contextlib
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
PLUGINS = ROOT / "build" / "plugins"
PLUGIN_PARTS = (
    "__init__.py", "metadata.txt", "provider.py", "LICENSE",
    "algorithms", "core", "icons", "layers", "models", "report",
)  # fmt: skip


def link():
    """Link the plugin's parts into a folder that Python and QGIS can load it from."""
    target = PLUGINS / "dem_uncertainty"
    target.mkdir(parents=True, exist_ok=True)
    for part in (*PLUGIN_PARTS, "region"):
        with contextlib.suppress(FileExistsError):
            (target / part).symlink_to(Path("..", "..", "..", part))
    if str(PLUGINS) not in sys.path:
        sys.path.insert(0, str(PLUGINS))
    return PLUGINS


if __name__ == "__main__":
    print(link())
