# Unless PYTHON names one, a new environment gets the first installed Python that pyproject.toml allows.
PYTHON ?=
VENV ?= .venv
BIN := $(VENV)/bin
ARGS ?=
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: help install train test test-slow test-slurm test-lowest lint docs codes paper pretrained bench

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-11s %s\n", $$1, $$2}' Makefile

$(VENV)/.installed: pyproject.toml constraints.txt
	@sh .ci/venv.sh $(VENV) $(PYTHON)
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@

install: $(VENV)/.installed ## Set up .venv with the tested versions; PYTHON=python3.12 chooses its Python

train: install ## Train the default estimator; ARGS="detector=non_markovian" passes overrides
	$(BIN)/qdot train $(ARGS)

test: $(VENV)/.installed-dev ## Run the tests
	$(PYTEST) -m "not slow and not slurm" $(ARGS)

test-slow: $(VENV)/.installed-dev ## Test what starts processes: signals, ranks, launchers, the wheel, the manual's examples and a browser
	$(PYTEST) -m slow $(ARGS)

# The tests share one queue, so they run one at a time.
test-slurm: $(VENV)/.installed-dev ## Test on a real SLURM, on loopback; needs root, and Debian's slurm-wlm, munge and iproute2
	bash .ci/slurm.sh $(BIN)/pytest -q -m slurm tests/jobs/test_slurm.py $(ARGS)

# torch stays at its tested version, because the lowest comes only as a download of several GB. KEEP= lowers it too.
KEEP ?= torch
LOWEST_TESTS := tests/release_1 tests/release_2 tests/training/test_module.py tests/jobs/test_run.py tests/data tests/likelihood/test_lanes.py

$(VENV)-lowest/.installed: pyproject.toml constraints.txt .ci/lowest.py
	rm -rf $(VENV)-lowest
	@sh .ci/venv.sh $(VENV)-lowest $(PYTHON)
	$(VENV)-lowest/bin/python .ci/lowest.py $(KEEP) > $(VENV)-lowest/constraints.txt
	$(VENV)-lowest/bin/pip install -q -c $(VENV)-lowest/constraints.txt -e . hypothesis pytest pytest-xdist
	touch $@

test-lowest: $(VENV)-lowest/.installed ## Train and estimate at the lowest allowed versions, under Python 3.11
	NUMBA_CACHE_DIR=$(abspath $(VENV))-lowest/numba $(subst $(BIN),$(VENV)-lowest/bin,$(PYTEST)) -m "not slow or lowest" $(LOWEST_TESTS) $(ARGS)

lint: $(VENV)/.installed-dev ## Run ruff on all code and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tutorials run in the environment's own kernel. A broken link or a failing tutorial fails the build.
docs: $(VENV)/.installed-dev ## Run the tutorials and build the manual in build/site; ARGS="-D nb_execution_mode=off" skips the running
	rm -rf build/site build/pages
	PATH="$(abspath $(BIN)):$$PATH" sphinx-build -q -W -c docs -d build/pages . build/site $(ARGS)

codes: install ## Write the manual's table of warnings and notes from finding_codes.py
	$(BIN)/python .ci/codes.py

# Only the command line sets SYSTEM, since some machines have an environment variable of that name.
SYSTEM := driven
OTHER_SYSTEM := $(filter-out driven,$(SYSTEM))
PAPER := runs/paper$(addprefix -,$(OTHER_SYSTEM))

# With ARGS=resume=runs/paper, it goes on where it stopped. Only one detector would get a teacher, so neither does.
paper: install ## Sweep the paper's lengths and detectors, and draw its figures in runs/paper/report; SYSTEM=driven_2pi writes runs/paper-driven_2pi
	$(BIN)/qdot train -m data.duration_us=50,200,500 detector=markovian,non_markovian data.teacher=false \
		$(addprefix system=,$(OTHER_SYSTEM)) out=$(PAPER) $(ARGS)
	$(BIN)/qdot report $(PAPER)

POLISH := $(BIN)/qdot train experiment=polish

pretrained: install ## Rebuild the packaged networks, in about three hours of one core
	$(BIN)/qdot train -m experiment=best detector=markovian,non_markovian out=runs/pretrained/first $(ARGS)
	$(POLISH) init=runs/pretrained/first/detector-markovian out=runs/pretrained/markovian $(ARGS)
	$(POLISH) detector=non_markovian init=runs/pretrained/first/detector-non_markovian out=runs/pretrained/second $(ARGS)
	$(POLISH) detector=non_markovian init=runs/pretrained/second out=runs/pretrained/non_markovian \
		trainer.max_steps=8000 trainer.validate_every=4000 optimizer.lr=0.0015 $(ARGS)
	$(BIN)/qdot train experiment=universal out=runs/pretrained/universal $(ARGS)
	for name in markovian non_markovian universal; do \
		cp runs/pretrained/$$name/checkpoints/best.ckpt qdot_lightning/pretrained/$$name.ckpt || exit 1; \
	done

bench: $(VENV)/.installed-dev ## Measure speed and memory beside peers and floors; run it on an idle machine
	$(BIN)/python benchmarks/speed.py $(ARGS)
