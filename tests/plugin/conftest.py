"""Fixtures that drive the real algorithms in real QGIS."""

import gc
import itertools
from pathlib import Path

import pytest
from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProject,
)

from dem_uncertainty.provider import Plugin
from support.pair import write_pair
from tools import headless

ENDINGS = {"rasterDestination": ".tif", "sink": ".gpkg", "folderDestination": ""}


class Log(QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.lines, self.warnings, self.errors = [], [], []

    def pushInfo(self, text):
        self.lines.append(text)

    def pushWarning(self, text):
        self.lines.append(text)
        self.warnings.append(text)

    def reportError(self, text, fatalError=False):  # noqa: N803
        self.errors.append(text)


class Results(dict):
    """An algorithm's results, with its `log` and `warnings` as text."""


@pytest.fixture(scope="session")
def plugin(qgis_app):
    loaded = Plugin()
    loaded.initProcessing()
    yield loaded
    # Layers that outlive QGIS crash Python when they are finally freed.
    gc.collect()
    loaded.unload()


@pytest.fixture(scope="session")
def run(plugin, tmp_path_factory):
    """run(id, **parameters). Default outputs that are not named go to new files; None skips one."""
    counter = itertools.count()

    def run_algorithm(name, feedback=None, context=None, **parameters):
        algorithm = QgsApplication.processingRegistry().createAlgorithmById(f"demuncertainty:{name}")
        folder = tmp_path_factory.mktemp(f"{name}{next(counter)}")
        for output in algorithm.destinationParameterDefinitions():
            if output.createByDefault():
                ending = ENDINGS.get(output.type(), f".{output.defaultFileExtension()}")
                parameters.setdefault(output.name(), str(folder / (output.name().lower() + ending)))
        if context is None:
            context = QgsProcessingContext()
            context.setProject(QgsProject.instance())
        feedback = feedback or Log()
        acceptable, message = algorithm.checkParameterValues(parameters, context)
        if not acceptable:
            raise QgsProcessingException(message)
        values, succeeded = algorithm.run(parameters, context, feedback)
        if not succeeded:
            message = "\n".join(feedback.errors)
            assert "Traceback" not in message, message
            raise QgsProcessingException(message)
        results = Results(values)
        results.log, results.warnings = "\n".join(feedback.lines), "\n".join(feedback.warnings)
        return results

    return run_algorithm


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    return write_pair(tmp_path_factory.mktemp("pair"))


@pytest.fixture
def log():
    return Log()


@pytest.fixture(scope="session")
def qgis_process(tmp_path_factory):
    """qgis_process(id, **parameters): the same through the command line."""
    variables = headless.environment(tmp_path_factory.mktemp("profile"))
    return lambda name, **parameters: headless.run(name, parameters, variables)


@pytest.fixture(scope="session")
def example(run):
    """The folder of the generated example."""
    return Path(run("example")["OUTPUT"])
