"""Registers the algorithms with QGIS."""

from __future__ import annotations

from qgis.core import QgsApplication, QgsProcessingProvider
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


class Plugin:
    """What QGIS loads and unloads."""

    def __init__(self) -> None:
        self.provider: Provider | None = None

    def initProcessing(self) -> None:
        """Called by `qgis_process`, which has no interface."""
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        """Called by the desktop."""
        self.initProcessing()

    def unload(self) -> None:
        """Called when the plugin is disabled."""
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
