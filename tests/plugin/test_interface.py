"""The public names that saved models and scripts rely on. They may grow, and must never shrink."""

import pytest
from qgis.core import QgsApplication

from dem_uncertainty import __version__
from dem_uncertainty.layers import compat
from tools.checkout import ROOT
from tools.reference import PAGE, reference

MASKS = "UNSTABLE STABLE STABLE_RASTER"
# Required inputs | other inputs | outputs.
RELEASED = {
    "analyse": f"DEM REFERENCE | {MASKS} POLYGONS GROUP_FIELD SHIFT TILT REFERENCE_IS_NEWER PREDICTORS SAME_PRECISION "
    "CONFIDENCE SEED | OUTPUT OUTPUT_TOTALS OUTPUT_DIFFERENCE OUTPUT_PRECISION OUTPUT_MODEL OUTPUT_REPORT",
    "coregister": f"DEM REFERENCE | {MASKS} SHIFT TILT REFERENCE_IS_NEWER | OUTPUT OUTPUT_DIFFERENCE OUTPUT_PLOT "
    "SHIFT_X SHIFT_Y SHIFT_Z NMAD_BEFORE NMAD_AFTER",
    "precision": f"DIFFERENCE TERRAIN | {MASKS} PREDICTORS SAME_PRECISION | OUTPUT OUTPUT_MODEL "
    "OUTPUT_PLOT OUTPUT_TABLE",
    "correlation": f"DIFFERENCE | PRECISION MODEL {MASKS} SEED | OUTPUT_MODEL OUTPUT_PLOT OUTPUT_TABLE",
    "polygons": "POLYGONS DIFFERENCE MODEL | PRECISION GROUP_FIELD CONFIDENCE | OUTPUT OUTPUT_TOTALS",
    "validate": f"DIFFERENCE MODEL | PRECISION {MASKS} SEED | OUTPUT_PLOT OUTPUT_TABLE COVERAGE",
    "significance": "DIFFERENCE | PRECISION MODEL CONFIDENCE | OUTPUT OUTPUT_PROBABILITY",
    "checkpoints": f"DEM POINTS | Z_FIELD {MASKS} | OUTPUT OUTPUT_PRECISION OUTPUT_MODEL OUTPUT_REPORT",
    "definemodel": " | PRESET COMPONENTS | OUTPUT_MODEL OUTPUT_PLOT",
    "applymodel": "MODEL TERRAIN | PREDICTORS | OUTPUT",
    "errorfields": "DEM MODEL | PRECISION REALISATIONS ADD_TO_DEM SEED | OUTPUT",
    "terrainuncertainty": "DEM MODEL | PRECISION REALISATIONS SEED | OUTPUT_SLOPE OUTPUT_NORTHNESS OUTPUT_EASTNESS",
    "floodprobability": "DEM MODEL LEVEL | PRECISION SOURCES REALISATIONS SEED | OUTPUT",
    "upscale": "DEM MODEL FACTOR | PRECISION TOLERANCE REALISATIONS SEED | OUTPUT OUTPUT_PRECISION "
    "OUTPUT_REALISATIONS OUTPUT_PLOT NEIGHBOUR_SIGMA PROBABILITY_WITHIN",
    "tin": "POINTS | Z_FIELD SIGMA_X SIGMA_Y SIGMA_Z MODEL PIXEL_SIZE EXTENT | OUTPUT OUTPUT_PRECISION",
    "pointvariogram": "POINTS | Z_FIELD | OUTPUT_MODEL OUTPUT_PLOT OUTPUT_TABLE",
    "simulate": "POINTS | Z_FIELD MODEL PIXEL_SIZE EXTENT REALISATIONS SEED | OUTPUT OUTPUT_PRECISION OUTPUT_IQR "
    "OUTPUT_ENTROPY OUTPUT_REALISATIONS OUTPUT_REPORT",
    "noreference": f"DEM | STACK_COUNT HEIGHT_ERROR PREDICTORS {MASKS} | OUTPUT OUTPUT_MODEL OUTPUT_REPORT SIGMA "
    "CORRELATION_WIDTH",
    "example": " | SEED | OUTPUT",
}


@pytest.mark.parametrize("name", RELEASED)
def test_each_algorithm_keeps_its_names_and_has_help_and_an_icon(plugin, name):
    algorithm = QgsApplication.processingRegistry().algorithmById(f"demuncertainty:{name}")
    required, others, outputs = (set(part.split()) for part in RELEASED[name].split("|"))
    inputs = [each for each in algorithm.parameterDefinitions() if not each.isDestination()]
    assert required == {
        p.name() for p in inputs if not p.flags() & compat.OPTIONAL and compat.is_null(p.defaultValue())
    }
    assert others <= {each.name() for each in inputs} and outputs <= {
        each.name() for each in algorithm.outputDefinitions()
    }
    assert len(algorithm.shortHelpString()) > 200 and not algorithm.icon().pixmap(24).isNull()


def test_the_reference_is_current():
    assert PAGE.read_text() == reference(), "Run `make reference`."


def test_the_version_is_the_same_everywhere():
    assert f"\nversion={__version__}\n" in (ROOT / "metadata.txt").read_text()
    assert f'\nversion = "{__version__}"\n' in (ROOT / "pyproject.toml").read_text()
