# Every target sets up .venv first if it has to.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
INSTALL ?= $(BIN)/pip install --quiet --prefer-binary
TORCH ?= torch==2.13.0
MARKS = not slow
PYTEST = $(BIN)/pytest --numprocesses 2 --dist worksteal $(TEST_OPTIONS)
# Without bytecode, every process that a test starts would compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-slow test-all lint lint-page docs tables pictures speed speed-cores speed-training intervals learners platforms clients

setup: $(READY)

# The package and the server of `play`, which are all that a first look needs.
.venv/plain: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable ".[web]"
	touch $@

# torch always comes through pip, whose settings may point to a build without CUDA.
$(READY): .venv/plain
	$(INSTALL) --editable ".[tools,lint]"
	$(BIN)/pip install --quiet --no-compile --only-binary torch $(TORCH) \
		|| echo "Trying another version of torch."
	$(INSTALL) --only-binary torch --editable ".[train]" sb3-contrib \
		|| echo "torch could not be installed, so the tests of Stable-Baselines3 will be skipped."
	$(INSTALL) --only-binary libsumo --editable ".[sumo]" \
		|| echo "libsumo could not be installed, so the tests of SUMO will be skipped."
	touch $@

demo: .venv/plain
	$(BIN)/traffic-gym train PaceCar --brief

test: $(READY)
	$(PYTEST) -m "$(MARKS)"

test-slow: $(READY)
	$(PYTEST) -m slow

test-all: $(READY)
	$(PYTEST)

lint: $(READY) lint-page
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p traffic_gym -p perf -m checks.intervals -m checks.sumo_rings -m checks.agents -m checks.drives -m checks.real_cars -m checks.papers -m checks.examples -m checks.calibration -m checks.platforms -m checks.learners -m checks.teams

lint-page:
ifneq ($(shell command -v npm 2> /dev/null),)
	npm install --silent --no-package-lock --no-audit --no-fund
	npm run --silent lint
else
	@echo "npm is not installed, so the viewer's JavaScript and CSS are not checked."
endif

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "The site is in build/site/index.html"

tables: $(READY)
	$(BIN)/python -m docs.tools.tables

pictures: $(READY)
	$(BIN)/python -m docs.tools.pictures $(TASKS)

speed: $(READY)
	$(BIN)/python -m perf

speed-cores: $(READY)
	$(BIN)/python -m perf.cores

speed-training: $(READY)
	$(BIN)/python -m perf.training

intervals: $(READY)
	$(BIN)/python -m checks.intervals

learners: $(READY)
	$(BIN)/python -m checks.learners
	$(BIN)/traffic-gym benchmark --suite teams --out build/teams
	cp build/teams/results.json docs/results/teams.json
	$(BIN)/python -m docs.tools.tables

platforms: .venv/plain
	.ci/platforms

# torch is held at its version, since the newest torchvision, which BenchMARL asks for, replaces it.
clients: $(READY)
	$(INSTALL) --editable ".[clients]" "torch==$$($(BIN)/pip show torch | sed -n 's/^Version: //p')"
	$(BIN)/pytest checks/clients
