"""What every algorithm shares: its place in the toolbox, and how a run starts, fails and ends."""

from __future__ import annotations

import html
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
)
from qgis.PyQt.QtGui import QIcon

from ...core.runtime.errors import Cancelled, InputError
from .folder import into_folder, with_folder
from .preload import preload_compiled_packages

if TYPE_CHECKING:
    from .job import Job

# The toolbox sorts groups by name, so the numbers keep them in the order of the work.
GROUPS = {
    "start": "1. Start here",
    "change": "2. Two DEMs, step by step",
    "models": "3. Error models without a second DEM",
    "propagation": "4. Propagate errors",
    "points": "5. DEMs from survey points",
}
_PACKAGES = {"numpy": "numpy", "scipy": "scipy", "matplotlib": "matplotlib", "skgstat": "scikit-gstat"}


def icon(name: str) -> QIcon:
    """One of the plugin's icons."""
    return QIcon(str(Path(__file__).parents[2] / "icons" / f"{name}.svg"))


class Algorithm(QgsProcessingAlgorithm):
    """Subclasses set the class attributes, and write `parameters` and `work`.

    `help` is plain text: paragraphs between blank lines, the first a one-sentence summary.
    `numbers` gives the name and label of each numeric output. One that `rereads` its rasters keeps them unpacked.
    """

    key: ClassVar[str]
    title: ClassVar[str]
    topic: ClassVar[str]
    help: ClassVar[str]
    numbers: ClassVar[dict[str, str]] = {}
    rereads: ClassVar[bool] = False

    def parameters(self) -> list[Any]:
        """The parameter definitions: inputs by importance, then outputs."""
        raise NotImplementedError

    def work(self, job: Job) -> None:
        """Read, call `core`, write. Raise `InputError` on bad input."""
        raise NotImplementedError

    def extra_outputs(self) -> list[Any]:
        """The outputs that are not destinations."""
        return [QgsProcessingOutputNumber(name, label) for name, label in self.numbers.items()]

    def paragraphs(self) -> list[str]:
        """The help, one line a paragraph."""
        return [" ".join(part.split()) for part in self.help.strip().split("\n\n")]

    def name(self) -> str:
        return self.key

    def displayName(self) -> str:
        return self.title

    def groupId(self) -> str:
        return self.topic

    def group(self) -> str:
        return GROUPS[self.topic]

    def icon(self) -> QIcon:
        return icon(self.topic)

    def tags(self) -> list[str]:
        return [self.key, "dem", "elevation", "uncertainty", "error"]

    def shortDescription(self) -> str:
        return self.paragraphs()[0]

    def shortHelpString(self) -> str:
        return "\n".join(html.escape(part, quote=False) for part in self.paragraphs())

    def createInstance(self) -> Algorithm:
        return type(self)()

    def initAlgorithm(self, configuration: Any = None) -> None:
        for parameter in with_folder(self.parameters()):
            self.addParameter(parameter)
        for output in [
            *self.extra_outputs(),
            QgsProcessingOutputString("VERDICT", "Verdict: pass, caution or fail"),
        ]:
            self.addOutput(output)

    def prepareAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> bool:
        """Take hold of the layers in the main thread, where they live."""
        self._job = self._guarded(self._open, parameters, context, feedback)
        return True

    def processAlgorithm(self, parameters: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        """Run in a worker thread. Outputs appear only if all of it succeeds."""
        preload_compiled_packages()
        job, self._job = self._job, None
        results: dict[str, Any] = self._guarded(job.complete, self.work, context)
        self._answer = job.answer
        return results

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        """Back in the main thread. An empty result keeps that of the run."""
        self._answer.show()
        return {}

    def _open(self, parameters: dict[str, Any], context: Any, feedback: Any) -> Job:
        preload_compiled_packages()
        from .job import Job

        return Job(self, into_folder(self, parameters, context), context, feedback)

    def _guarded(self, step: Any, *arguments: Any) -> Any:
        """Turn the failures that users can mend into messages."""
        try:
            return step(*arguments)
        except InputError as error:
            message = str(error)
        except Cancelled:
            message = "Cancelled. No output was written."
        except MemoryError:
            message = "The computer ran out of memory. Close other programs, or work on a smaller area."
        except OSError as error:
            file = f" '{Path(error.filename).name}'" if error.filename else ""
            message = (
                f"A file{file} could not be read or written: {error.strerror or error}. "
                "Check the free disk space, and that no other program has the file open."
            )
        except ImportError as error:
            package = _PACKAGES.get((error.name or "").split(".")[0])
            if package is None:
                raise
            message = (
                f"'{self.title}' needs the Python package {package}, which QGIS cannot import. Install it for "
                f"QGIS's own Python with 'python -m pip install {package}' (on Windows, in the OSGeo4W Shell) "
                "or with your system's package manager, then restart QGIS."
            )
        raise QgsProcessingException(message)
