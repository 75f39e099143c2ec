VENV ?= .venv
PYTHON = $(VENV)/bin/python
export VENV
export QT_QPA_PLATFORM = offscreen
# Tests and benchmarks start many processes, and each would compile the plugin again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all pytest zip lint setup reference test-3.22 test-3.40 test-oldest test-newest benchmark calibration benchmark-size mutation

demo:
	@tools/setup.sh qgis
	@/usr/bin/python3 -m tools.demo

SELECT = not long

test-all:
	@$(MAKE) --no-print-directory test SELECT=

test: setup
	@$(MAKE) --no-print-directory -j 2 -o setup lint pytest

# A third worker fills the waits for locks and other processes on two cores.
pytest: setup
	OPENBLAS_NUM_THREADS=1 $(PYTHON) -m pytest tests -m "$(SELECT)" -q -n 3 --dist loadfile --durations=8

zip:
	@python3 -m tools.package --repository "$(REPOSITORY)" --tracker "$(TRACKER)" --email "$(EMAIL)" --homepage "$(HOMEPAGE)"

lint: setup
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	MYPYPATH=$$($(PYTHON) -m tools.checkout) PYTHONPATH=$(VENV)/typed $(PYTHON) -m mypy -p dem_uncertainty

setup:
	@tools/setup.sh dev

reference: setup
	$(PYTHON) -m tools.reference

test-3.22:
	tools/test_on.sh bookworm

test-3.40:
	tools/test_on.sh trixie

test-oldest:
	tools/test_on.sh bullseye tools/oldest.sh

test-newest: setup
	tools/newest.sh

benchmark: setup
	$(PYTHON) -m benchmarks.speed

calibration: setup
	$(PYTHON) -m benchmarks.calibration

benchmark-size: setup
	$(PYTHON) -m benchmarks.size

mutation: setup
	$(PYTHON) -m benchmarks.mutation
