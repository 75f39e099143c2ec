"""`OUTPUT_FOLDER`: one place for all of a run's outputs, each named after what it is."""

from __future__ import annotations

import os
import re
import unicodedata
from typing import Any

from qgis.core import QgsProcessingOutputLayerDefinition, QgsProcessingParameterFolderDestination, QgsProperty

from ...layers import compat

NAME = "OUTPUT_FOLDER"
_ENDINGS = {"sink": ".gpkg", "rasterDestination": ".tif", "folderDestination": ""}


def with_folder(parameters: list[Any]) -> list[Any]:
    """With the folder before the outputs, if there are several."""
    places = [n for n, each in enumerate(parameters) if each.isDestination()]
    if len(places) < 2:
        return parameters
    folder = QgsProcessingParameterFolderDestination(
        NAME, "Save everything in this folder", optional=True, createByDefault=False
    )
    folder.setHelp(
        "It takes each output that has no path of its own. Those of an earlier run of this algorithm are replaced."
    )
    return [*parameters[: places[0]], folder, *parameters[places[0] :]]


def file_name(algorithm: Any, definition: Any) -> str:
    """Such as tin_precision.tif, from the label. The first word keeps it off others' files and the user's own."""
    words = unicodedata.normalize("NFKD", re.sub(r"\(.*?\)|^Folder for |'s", "", definition.description()))
    ending = _ENDINGS.get(definition.type(), f".{definition.defaultFileExtension()}")
    return "_".join(dict.fromkeys([algorithm.name(), *re.findall(r"[a-z0-9]+", words.lower())])) + ending


def _is_temporary(value: Any) -> bool:
    value = getattr(value, "sink", value)
    return str(value.staticValue() if isinstance(value, QgsProperty) else value) in (
        "TEMPORARY_OUTPUT",
        "memory:",
    )


def into_folder(algorithm: Any, parameters: dict[str, Any], context: Any) -> dict[str, Any]:
    """With paths for the outputs that are temporary, and for the usual ones that are not mentioned."""
    if (
        algorithm.parameterDefinition(NAME) is None
        or compat.is_null(parameters.get(NAME))
        or not parameters[NAME]
    ):
        return parameters
    folder = algorithm.parameterAsFileOutput(parameters, NAME, context)
    found = {**parameters, NAME: folder}
    for each in algorithm.destinationParameterDefinitions() if folder else ():
        name, value = each.name(), parameters.get(each.name())
        if name != NAME and (_is_temporary(value) if name in parameters else each.createByDefault()):
            found[name] = os.path.join(folder, file_name(algorithm, each))
            if isinstance(value, QgsProcessingOutputLayerDefinition):
                found[name], path = QgsProcessingOutputLayerDefinition(value), found[name]
                found[name].sink = QgsProperty.fromValue(path)
    return found
