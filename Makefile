VENV ?= .venv
PYTHON = $(VENV)/bin/python
export VENV
export QT_QPA_PLATFORM = offscreen

.PHONY: setup lint test demo

setup:
	@tools/setup.sh dev

lint: setup
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	MYPYPATH=$$($(PYTHON) -m tools.checkout) $(PYTHON) -m mypy -p dem_uncertainty

test: lint
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m pytest tests -q -n 2 --dist loadfile

demo:
	@tools/setup.sh qgis
	@/usr/bin/python3 -m tools.demo
