"""A run's layers as they load: styled, in one group, in a fixed order, with only the main ones switched on."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from qgis.core import QgsLayerTreeLayer, QgsProcessingLayerPostProcessorInterface, QgsSettings

from .styles import Style

_OURS, _RANK = "dem_uncertainty/results", "dem_uncertainty/rank"
_serials = itertools.count()


@dataclass
class Group:
    """Of one run. In a model, all steps share that of the first."""

    name: str
    serial: int = field(default_factory=lambda: next(_serials))
    node: Any = None


class Arranger(QgsProcessingLayerPostProcessorInterface):
    """Acts once QGIS has loaded a layer. A lower `rank` lies higher up."""

    # QGIS owns the C++ half only: without a reference here, Python would drop the override.
    waiting: ClassVar[list[Arranger]] = []

    def __init__(self, styles: Sequence[Style], group: Group, rank: int, *, shown: bool) -> None:
        super().__init__()
        self._styles, self._group, self._rank, self._shown, self._done = styles, group, rank, shown, False
        Arranger.waiting.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        """Called by QGIS."""
        for style in self._styles:
            style(layer)
        layer.triggerRepaint()
        others = (each.postProcessor() for each in context.layersToLoadOnCompletion().values())
        together, self._done = [self, *(each for each in others if isinstance(each, Arranger))], True
        node = context.project().layerTreeRoot().findLayer(layer.id()) if context.project() else None
        if node is not None:
            self._move(layer, node, min((each._group for each in together), key=lambda group: group.serial))
        if all(each._done for each in together):
            Arranger.waiting[:] = [each for each in Arranger.waiting if each not in together]

    def _move(self, layer: Any, node: Any, group: Group) -> None:
        parent = node.parent()
        if group.node is None:
            group.node = _new_group(parent, group.name)
        moved, rank = QgsLayerTreeLayer(layer), self._rank * 10**6 - self._group.serial
        moved.setCustomProperty(_RANK, rank)
        place = sum(int(each.customProperty(_RANK, 0)) < rank for each in group.node.children())
        # The new entry comes first: a layer that has none is removed from the project.
        group.node.insertChildNode(place, moved)
        moved.setItemVisibilityChecked(self._shown)
        moved.setExpanded(self._shown)
        parent.removeChildNode(node)
        if parent.customProperty(_OURS) and not parent.children():
            name = parent.name()
            parent.parent().removeChildNode(parent)
            # It was of the same inputs, whose layers this run has taken over.
            if name == group.name:
                group.node.setName(name)


def _new_group(inside: Any, name: str) -> Any:
    """On top of all, or of the group that Processing's settings send results to."""
    root = inside
    while root.parent() is not None:
        root = root.parent()
    chosen = root.findGroup(str(QgsSettings().value("Processing/Configuration/RESULTS_GROUP_NAME") or ""))
    root = root if chosen is None else chosen
    names = (name if number == 1 else f"{name} ({number})" for number in itertools.count(1))
    group = root.insertGroup(0, next(each for each in names if root.findGroup(each) is None))
    group.setCustomProperty(_OURS, 1)
    return group
