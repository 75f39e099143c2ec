"""Write docs/algorithms.md from the algorithms' own help and parameters."""

from qgis.core import NULL, QgsApplication

from .checkout import ROOT, link

PAGE = ROOT / "docs" / "algorithms.md"
INTRODUCTION = """# Algorithm reference

Generated from the code by `make reference`; edit the algorithms, not this page.

Run one with `qgis_process run demuncertainty:ID -- NAME=value …`. Options are given by their number.
Every output is optional: one that you leave out is not written. Inputs in bold are required, and
those marked ▸ are under *Advanced parameters*.
"""
KINDS = {
    "raster": "raster", "source": "vector", "multilayer": "rasters", "boolean": "yes/no", "enum": "option",
    "string": "text", "matrix": "table", "crs": "CRS", "sink": "vector", "rasterDestination": "raster",
    "fileDestination": "file", "folderDestination": "folder",
}  # fmt: skip


def _row(*cells):
    return "| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |"


def _input_row(parameter, compat):
    default, kind = parameter.defaultValue(), parameter.type()
    default = "" if default is None or default == NULL or isinstance(default, list) else default
    required = default == "" and not parameter.flags() & compat.OPTIONAL
    name = f"**`{parameter.name()}`**" if required else f"`{parameter.name()}`"
    text = f"{parameter.description()}. {parameter.help()}".strip()
    if kind == "enum":
        text += (
            " " + ", ".join(f"{number}: {option}" for number, option in enumerate(parameter.options())) + "."
        )
    shown = f"{default:g}" if type(default) is float else str(default).lower()
    return _row(name + " ▸" * bool(parameter.flags() & compat.ADVANCED), KINDS.get(kind, kind), shown, text)


def reference():
    """The page's text. QGIS must be running."""
    link()
    from dem_uncertainty.algorithms import all_algorithms
    from dem_uncertainty.layers import compat

    algorithms = sorted(
        (kind().create() for kind in all_algorithms()), key=lambda a: (a.group(), a.displayName())
    )
    lines = [INTRODUCTION, _row("Group", "Id", "Name"), _row("---", "---", "---")]
    lines += [_row(a.group(), f"[`{a.name()}`](#{a.name()})", a.displayName()) for a in algorithms]
    for algorithm in algorithms:
        lines += [
            "",
            f"## {algorithm.name()}",
            "",
            f"**{algorithm.displayName()}.** " + "\n\n".join(algorithm.paragraphs()),
        ]
        lines += ["", _row("Input", "Kind", "Default", "Meaning"), _row(*["---"] * 4)]
        lines += [
            _input_row(each, compat) for each in algorithm.parameterDefinitions() if not each.isDestination()
        ]
        lines += ["", _row("Output", "Kind", "Meaning"), _row(*["---"] * 3)]
        lines += [
            _row(f"`{each.name()}`", each.type().removeprefix("output").lower(), each.description())
            for each in algorithm.outputDefinitions()
        ]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    application = QgsApplication([], False)
    application.initQgis()
    PAGE.write_text(reference())
