# Every target sets up .venv first if it has to.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready

.PHONY: setup demo test lint speed

setup: $(READY)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[test,lint]"
	touch $@

demo: $(READY)
	$(BIN)/traffic-gym train PaceCar

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

# mypy reads the built wheel, where baselines/, train/ and configs/ lie inside the package.
lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build dist
	$(BIN)/python -m build --wheel --outdir dist . > /dev/null
	$(BIN)/python -m zipfile --extract dist/*.whl build
	cp -r perf build/perf
	cd build && ../$(BIN)/mypy --config-file ../pyproject.toml traffic_gym perf

speed: $(READY)
	$(BIN)/python -m perf
