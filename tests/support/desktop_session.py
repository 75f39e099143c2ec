"""Runs inside desktop QGIS, by `--code`: does what a new user does, and writes down what happened.

DESKTOP_FOLDER says where. With DESKTOP_SCREENSHOTS set, every dialog is saved there as an image.
"""

import json
import os
import time
import traceback
from pathlib import Path

import processing
import qgis.utils
from processing.core.ProcessingConfig import ProcessingConfig
from processing.core.ProcessingResults import resultsList
from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog
from processing.modeler.ModelerDialog import ModelerDialog
from processing.tools import dataobjects
from qgis.core import QgsApplication, QgsProject
from qgis.PyQt.QtCore import QEventLoop, QObject, Qt, QTimer, QUrl, pyqtSlot
from qgis.PyQt.QtGui import QDesktopServices
from qgis.PyQt.QtWidgets import QDockWidget, QProgressBar, QPushButton, QScrollArea, QTextEdit, QTreeView

FOLDER = Path(os.environ["DESKTOP_FOLDER"])
window, project, registry = (
    qgis.utils.iface.mainWindow(),
    QgsProject.instance(),
    QgsApplication.processingRegistry(),
)
seen = {}
# What a screen of 1366 × 768 leaves for a dialog.
LAPTOP = 1000, 700


class Browser(QObject):
    @pyqtSlot(QUrl)
    def visit(self, url):
        seen["visited"] = url.toLocalFile()


def wait(condition=None, seconds=200):
    end = time.monotonic() + (seconds if condition else 0.6)
    while time.monotonic() < end and not (condition and condition()):
        loop = QEventLoop()
        QTimer.singleShot(30, loop.quit)
        loop.exec()


def photograph(widget, name):
    if os.environ.get("DESKTOP_SCREENSHOTS"):
        wait()
        widget.grab().save(str(FOLDER / f"{name}.png"))


def opened(name, parameters=None):
    dialog = processing.createAlgorithmDialog(f"demuncertainty:{name}", parameters or {})
    dialog.resize(*LAPTOP)
    dialog.show()
    return dialog


def log_of(dialog):
    return dialog.findChild(QTextEdit, "txtLog").toPlainText()


def run(dialog, cancel_at=None):
    """Press Run, and Cancel at a percentage. Returns the log."""
    dialog.runButton().click()
    if cancel_at:
        wait(lambda: dialog.findChild(QProgressBar, "progressBar").value() >= cancel_at)
        dialog.cancelButton().click()
    wait(lambda: dialog.runButton().isEnabled())
    wait()
    return log_of(dialog)


def tree():
    """Each group's name, with its layers from the top and whether they are on."""
    return [
        [group.name(), [[each.name(), each.itemVisibilityChecked()] for each in group.children()]]
        for group in project.layerTreeRoot().children()
    ]


def showing():
    """What the project says of the total, the first polygon and the difference."""
    totals, polygons, raster = (
        project.mapLayersByName(name)[0]
        for name in ("Total change", "Change by polygon", "Elevation difference (m)")
    )
    values = [next(each.getFeatures())["dh_mean"] for each in (totals, polygons)]
    return [*values, raster.dataProvider().bandStatistics(1).mean]


def press_the_report_button():
    item = qgis.utils.iface.messageBar().currentItem()
    seen["bar"], browser = [item.title(), item.text()], Browser()
    QDesktopServices.setUrlHandler("file", browser, "visit")
    item.findChild(QPushButton).click()
    QDesktopServices.unsetUrlHandler("file")


def first_runs():
    dialog = opened("example", {"OUTPUT": str(FOLDER / "example")})
    run(dialog)
    dialog.close()
    layers = {layer.name().split()[1]: layer.id() for layer in project.mapLayers().values()}
    inputs = {"DEM": layers["DEM"], "REFERENCE": layers["reference"], "POLYGONS": layers["glaciers"]}
    folder = {"OUTPUT_FOLDER": str(FOLDER / "results")}

    dialog = opened("analyse", {**inputs, **folder})
    wait()
    photograph(dialog, "filled")
    box = dialog.findChild(QScrollArea)
    first_output = dialog.mainWidget().wrappers["OUTPUT_FOLDER"].wrappedWidget()
    seen["fit"] = [dialog.height(), first_output.geometry().bottom(), box.viewport().height()]
    seen["cancelled_log"], seen["layers_after_cancel"] = run(dialog, cancel_at=20), len(project.mapLayers())
    seen["log"] = run(dialog)
    photograph(dialog, "log")
    dialog.close()
    seen["layers"] = {
        layer.name(): layer.renderer() and layer.renderer().type() for layer in project.mapLayers().values()
    }
    seen["reports"] = [each.filename for each in resultsList.getResults()]
    seen["tree"], seen["first"] = tree(), showing()
    press_the_report_button()
    show_project()

    dialog = opened("analyse", {**inputs, **folder, "DEM": inputs["REFERENCE"], "REFERENCE": inputs["DEM"]})
    seen["log"] += run(dialog)
    dialog.close()
    seen["swapped_tree"], seen["swapped"] = tree(), showing()
    photograph(window, "swapped")
    return inputs


def new_user():
    window.resize(1400, 860)
    qgis.utils.loadPlugin("dem_uncertainty")
    qgis.utils.startPlugin("dem_uncertainty")
    seen["numba_setting"] = ProcessingConfig.getSetting("DEMUNCERTAINTY_USE_NUMBA")
    inputs = first_runs()

    batch = BatchAlgorithmDialog(registry.createAlgorithmById("demuncertainty:analyse"), parent=window)
    batch.show()
    run_batch(batch, inputs)
    photograph(batch, "batch")
    batch.close()

    for algorithm in registry.providerById("demuncertainty").algorithms():
        dialog = opened(algorithm.name())
        photograph(dialog, algorithm.name())
        seen.setdefault("dialogs", []).append(dialog.windowTitle())
        dialog.close()
    seen["models"] = [
        each.canExecute()[0] for each in registry.providerById("demuncertaintymodels").algorithms()
    ]
    for path in sorted(Path(qgis.utils.pluginDirectory("dem_uncertainty"), "models").iterdir()):
        designer = ModelerDialog.create()
        designer.loadModel(str(path))
        designer.resize(1400, 900)
        designer.show()
        photograph(designer, path.stem)
        seen.setdefault("valid_models", []).append(designer.model().validate()[0])
        designer.hide()
    qgis.utils.unloadPlugin("dem_uncertainty")
    seen["left"] = [
        *(each.id() for each in registry.providers() if "demuncertainty" in each.id()),
        *(each for each in ProcessingConfig.settings if "DEMUNCERTAINTY" in each),
    ]


def run_batch(batch, inputs):
    panel = batch.mainWidget()
    inputs = {**inputs, "AUTO_STABLE": False, "SYSTEMATIC": False, "REMOVE_CORRELATED": False}
    panel.addRow()
    for row, wrappers in enumerate(panel.wrappers):
        for wrapper in filter(None, wrappers):
            name = wrapper.parameterDefinition().name()
            if name in inputs:
                wrapper.setParameterValue(inputs[name], dataobjects.createContext())
        panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column["OUTPUT_TOTALS"]).setValue(
            str(FOLDER / f"batch {row}.csv")
        )
    photograph(batch, "batch table")
    seen["batch_log"] = run(batch)


def show_project():
    toolbox = qgis.utils.plugins["processing"].toolbox
    toolbox.show()
    qgis.utils.plugins["processing"].resultsDock.hide()
    window.resizeDocks(
        [toolbox, window.findChild(QDockWidget, "Layers")], [420, 290], Qt.Orientation.Horizontal
    )
    window.findChild(QDockWidget, "Browser").hide()
    tree = toolbox.findChild(QTreeView)
    for row in range(tree.model().rowCount()):
        if tree.model().index(row, 0).data() == "DEM Uncertainty":
            tree.expandRecursively(tree.model().index(row, 0))
            tree.scrollTo(tree.model().index(row, 0), QTreeView.ScrollHint.PositionAtTop)
    qgis.utils.iface.mapCanvas().zoomToFullExtent()
    wait()
    wait(lambda: not qgis.utils.iface.mapCanvas().isDrawing())
    photograph(window, "project")


def main():
    try:
        new_user()
    except Exception:
        seen["error"] = traceback.format_exc()
    (FOLDER / "seen.json").write_text(json.dumps(seen, indent=1))
    os._exit(0)


QTimer.singleShot(500, main)
