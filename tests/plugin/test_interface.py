"""What every algorithm shows of itself, and what the reference says of it."""

from dem_uncertainty import __version__
from tools.checkout import ROOT
from tools.freeze import algorithms
from tools.reference import PAGE, reference


def test_each_algorithm_has_help_and_an_icon(plugin):
    assert len(algorithms()) >= 19
    for algorithm in algorithms().values():
        assert len(algorithm.shortHelpString()) > 200 and not algorithm.icon().pixmap(24).isNull()


def test_the_reference_is_current():
    assert PAGE.read_text() == reference(), "Run `make reference`."


def test_the_version_is_the_same_everywhere():
    assert f"\nversion={__version__}\n" in (ROOT / "metadata.txt").read_text()
    assert f'\nversion = "{__version__}"\n' in (ROOT / "pyproject.toml").read_text()
