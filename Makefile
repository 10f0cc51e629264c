PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ARGS ?=
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: help install train test test-slow lint paper pretrained bench

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-11s %s\n", $$1, $$2}' Makefile

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@

install: $(VENV)/.installed ## Set up .venv with the tested versions

train: install ## Train the default estimator; ARGS="detector=non_markovian" passes overrides
	$(BIN)/qdot train $(ARGS)

test: $(VENV)/.installed-dev ## Run the tests
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed-dev ## Test the wheel, the notebooks, the launchers and the W&B time-out
	$(PYTEST) -m slow $(ARGS)

lint: $(VENV)/.installed-dev ## Run ruff on all code and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With ARGS=resume=runs/paper, it goes on where it stopped.
paper: install ## Sweep the paper's lengths and detectors, and draw its figures in runs/paper/report
	$(BIN)/qdot train -m data.duration_us=50,200,500 detector=markovian,non_markovian out=runs/paper $(ARGS)
	$(BIN)/qdot report runs/paper

pretrained: install ## Rebuild the packaged models
	$(BIN)/qdot train -m experiment=best detector=markovian,non_markovian out=runs/pretrained $(ARGS)
	for name in markovian non_markovian; do \
		cp runs/pretrained/detector-$$name/checkpoints/best.ckpt qdot_lightning/pretrained/$$name.ckpt || exit 1; \
	done

bench: $(VENV)/.installed-dev ## Measure speed and memory beside peers and floors; run it on an idle machine
	$(BIN)/python benchmarks/speed.py $(ARGS)
