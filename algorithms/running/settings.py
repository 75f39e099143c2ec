"""The provider's one setting: whether numba may be imported."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsApplication, QgsSettings

USE_NUMBA = "DEMUNCERTAINTY_USE_NUMBA"


def _on_desktop() -> bool:
    return bool(QgsApplication.platform() == "desktop")


def numba_allowed() -> bool:
    """On when headless. Off on the desktop until asked for, since importing it has crashed QGIS there."""
    return bool(QgsSettings().value(f"Processing/Configuration/{USE_NUMBA}", not _on_desktop(), type=bool))


def add(group: str, icon: Any) -> None:
    """Show the setting under Options, Processing, Providers."""
    if _on_desktop():
        from processing.core.ProcessingConfig import ProcessingConfig, Setting

        ProcessingConfig.settingIcons[group] = icon
        text = "Use numba, if installed, to speed up simulation (crashes QGIS on some systems)"
        ProcessingConfig.addSetting(Setting(group, USE_NUMBA, text, default=False))
        ProcessingConfig.readSettings()


def remove(group: str) -> None:
    """Undo `add`."""
    if _on_desktop():
        from processing.core.ProcessingConfig import ProcessingConfig

        ProcessingConfig.settings.pop(USE_NUMBA, None)
        ProcessingConfig.settingIcons.pop(group, None)
