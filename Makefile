# Each target installs what it needs into .venv first. Only Python 3.11 or later is assumed.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/ready
PACKAGES := --constraint constraints.txt --editable '.[dev,grid,jobqueue,s3]'

.PHONY: demo quick test lint install peers speed benchmarks statistics options constraints ngspice \
	lowest slurm soak docs outputs

demo: $(READY)
	$(BIN)/rarecore run examples/crossing.toml --out results/crossing.zarr

# The tests start hundreds of processes, which bytecode spares compiling. They often wait for them,
# so it takes three workers to keep two cores busy.
quick: TESTS := --ignore tests/system -m 'not slow'
quick test: $(READY)
	$(BIN)/python -m compileall -q flows pipelines rarecore storage
	$(BIN)/pytest $(TESTS) --numprocesses 3 --dist loadgroup --no-loadscope-reorder

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(READY)

peers: $(READY) .venv-particles/ready
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt -e '.[peers]'

speed: SCRIPTS := benchmarks/*_speed.py benchmarks/scaling.py benchmarks/start_up.py
benchmarks: SCRIPTS := benchmarks/[a-z]*.py
benchmarks: ALSO := benchmarks/drawn.py jumps --problems 750 --first-seed 900000
benchmarks: statistics
speed benchmarks: peers
	wrong=0; for script in $(SCRIPTS); do $(BIN)/python $$script || wrong=1; done; \
	$(if $(ALSO),$(BIN)/python $(ALSO) || wrong=1;) exit $$wrong

statistics: $(READY)
	$(BIN)/pytest benchmarks/long_statistics --numprocesses 2

# The solver comes from conda-forge or else from Debian, unless it is on the PATH already.
ngspice: export PATH := $(PATH):$(CURDIR)/.venv/ngspice/bin
ngspice: $(READY)
	@if command -v ngspice; then :; \
	elif conda=$$(command -v micromamba || command -v mamba || command -v conda); then \
		"$$conda" create --yes --quiet --prefix "$(CURDIR)/.venv/ngspice" \
			--override-channels --channel conda-forge ngspice; \
	elif command -v apt-get; then \
		sudo=$$(test $$(id -u) = 0 || echo sudo); \
		$$sudo apt-get update && $$sudo apt-get install --yes --no-install-recommends ngspice; \
	else echo "Install ngspice or micromamba, and run this again."; exit 1; fi
	$(BIN)/rarecore run examples/ngspice/overshoot.toml --workers 2 --out results/overshoot.zarr
	$(BIN)/python examples/ngspice/check.py results/overshoot.zarr

# SLURM runs from a temporary folder, on loopback, and only for as long as the sweep.
slurm: export PATH := $(PATH):/usr/sbin
slurm: $(READY)
	@if command -v munged && command -v slurmctld && command -v slurmd && command -v sbatch; then :; \
	elif command -v apt-get; then \
		sudo=$$(test $$(id -u) = 0 || echo sudo); \
		$$sudo apt-get update && $$sudo apt-get install --yes --no-install-recommends \
			munge slurm-client slurmctld slurmd; \
	else echo "Install munge and SLURM, and run this again."; exit 1; fi
	$(BIN)/python benchmarks/slurm/sweep.py

soak: $(READY)
	$(BIN)/python benchmarks/soak.py

# Each dependency at the lowest version that pyproject.toml allows, and theirs at the newest.
lowest: LOWEST := .venv-lowest
lowest: export PREFECT_HOME := $(CURDIR)/.venv-lowest/prefect
lowest: export PYTHONDONTWRITEBYTECODE :=
lowest: $(READY)
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST)/bin/python --resolution lowest-direct \
		--editable '.[jobqueue,s3]'
	$(LOWEST)/bin/rarecore run --help > /dev/null
	env -u PREFECT_API_URL $(LOWEST)/bin/rarecore run examples/series_system.toml --replicates 1 \
		--workers 1 --fan-out replicates --out $(LOWEST)/vectors.zarr
	$(LOWEST)/bin/rarecore run .ci/lowest.toml --workers 2 --fan-out batches --no-prefect \
		--out $(LOWEST)/paths.zarr
	$(LOWEST)/bin/rarecore report $(LOWEST)/paths.zarr --out $(LOWEST)/paths.html

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site

outputs: $(READY)
	$(BIN)/python tests/support/manual.py

options: $(READY)
	$(BIN)/python -c 'from flows.listing import manual_page as p; print(p(), end="")' > docs/reference/options.md

constraints: $(READY)
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--upgrade --no-header --no-annotate --quiet --output-file constraints.txt

# This peer needs NumPy 1, so it has an environment of its own.
.venv-particles/ready:
	$(PYTHON) -m venv .venv-particles
	.venv-particles/bin/pip install --quiet --disable-pip-version-check particles==0.4
	@touch $@

# uv is many times faster, but only pip reads a mirror from pip.conf.
$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("rarecore needs Python 3.11 or later: run make PYTHON=python3.11")'
	@echo "Installing into .venv"
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt uv
	@$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python $(PACKAGES) \
		|| $(BIN)/pip install --quiet $(PACKAGES)
	@touch $@
