"""Registers the algorithms with QGIS."""

from __future__ import annotations

from pathlib import Path

from qgis.core import QgsApplication, QgsProcessingModelAlgorithm, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from .algorithms import all_algorithms
from .algorithms.running import settings
from .algorithms.running.base import icon


class Provider(QgsProcessingProvider):
    """The "DEM Uncertainty" branch of the Processing toolbox."""

    def id(self) -> str:
        """The prefix of the algorithms' ids."""
        return "demuncertainty"

    def name(self) -> str:
        """Shown in the toolbox."""
        return "DEM Uncertainty"

    def icon(self) -> QIcon:
        """Shown in the toolbox."""
        return icon("plugin")

    def load(self) -> bool:
        """Called when the provider is added."""
        settings.add(self.name(), self.icon())
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        """Called when the provider is removed."""
        settings.remove(self.name())

    def loadAlgorithms(self) -> None:
        """Called by `refreshAlgorithms`."""
        for algorithm in all_algorithms():
            self.addAlgorithm(algorithm())


class ModelProvider(QgsProcessingProvider):
    """The ready-made models, which need the other provider's algorithms."""

    def id(self) -> str:
        """The prefix of the models' ids."""
        return "demuncertaintymodels"

    def name(self) -> str:
        """Shown in the toolbox."""
        return "DEM Uncertainty: ready-made models"

    def icon(self) -> QIcon:
        """Shown in the toolbox."""
        return icon("plugin")

    def loadAlgorithms(self) -> None:
        """Called by `refreshAlgorithms`."""
        for path in sorted((Path(__file__).parent / "models").glob("*.model3")):
            model = QgsProcessingModelAlgorithm()
            if model.fromFile(str(path)):
                model.setGroup("")
                self.addAlgorithm(model)


class Plugin:
    """What QGIS loads and unloads."""

    def __init__(self) -> None:
        self.providers: list[QgsProcessingProvider] = []

    def initProcessing(self) -> None:
        """Called by `qgis_process`, which has no interface."""
        if not self.providers:
            self.providers = [Provider(), ModelProvider()]
            for provider in self.providers:
                QgsApplication.processingRegistry().addProvider(provider)

    def initGui(self) -> None:
        """Called by the desktop."""
        self.initProcessing()

    def unload(self) -> None:
        """Called when the plugin is disabled."""
        while self.providers:
            QgsApplication.processingRegistry().removeProvider(self.providers.pop())
