"""Build the ZIP that QGIS's plugin manager and the official repository take."""

import argparse
import re
import zipfile
from pathlib import Path

from .checkout import PLUGIN_PARTS, ROOT

SHIPPED = (".py", ".txt", ".svg", ".model3", "")


def filled_metadata(values):
    text = (ROOT / "metadata.txt").read_text()
    for key, value in values.items():
        # The plugin manager reads this file with configparser, where % starts a substitution.
        text = text.replace(f"\n{key}=\n", f"\n{key}={value.strip().replace('%', '%%')}\n")
    return text


def build(folder, repository="", tracker="", email="", homepage=""):
    """Write the ZIP into a folder, and return its path. The same sources give the same bytes."""
    metadata = filled_metadata(
        {"repository": repository, "tracker": tracker, "email": email, "homepage": homepage or repository}
    )
    version = re.search(r"^version=(.*)", metadata, re.MULTILINE)[1]
    target = Path(folder, f"dem_uncertainty-{version}.zip")
    target.parent.mkdir(parents=True, exist_ok=True)
    paths = sorted(path for part in PLUGIN_PARTS for path in (ROOT / part, *(ROOT / part).rglob("*")))
    with zipfile.ZipFile(target, "w") as archive:
        for path in paths:
            if path.is_file() and path.suffix in SHIPPED and not path.name.startswith("."):
                entry = zipfile.ZipInfo(f"dem_uncertainty/{path.relative_to(ROOT).as_posix()}")
                entry.external_attr = 0o100644 << 16
                archive.writestr(
                    entry,
                    metadata if path.name == "metadata.txt" else path.read_bytes(),
                    zipfile.ZIP_DEFLATED,
                )
    return target


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("repository", "tracker", "email", "homepage"):
        parser.add_argument(f"--{name}", default="")
    values = vars(parser.parse_args())
    print(build(ROOT / "dist", **values))
    if missing := [name.upper() for name in ("repository", "tracker", "email") if not values[name]]:
        print(
            f"It installs in QGIS. To upload it to the official repository, also give: {', '.join(missing)}."
        )


if __name__ == "__main__":
    main()
