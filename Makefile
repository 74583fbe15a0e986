PYTHON ?= python3
.PHONY: demo test lint bench baseline train wheel-check clean

demo: .venv-demo/installed
	.venv-demo/bin/python docs/demo.py demo

# The tests start the command many times, which is quicker from bytecode and with no idle threads.
test: .venv/installed
	.venv/bin/python -m compileall -q scampi_cli
	OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -n 2 --dist worksteal $(PYTEST_ARGS)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# PARTS picks among those that tests/benchmarks/__main__.py lists.
bench: .venv/installed
	.venv/bin/pip install --quiet --editable ".[peers]"
	.venv/bin/python -m compileall -q scampi_cli
	PYTHONPATH=tests .venv/bin/python -m benchmarks $(PARTS)

# After a change that is meant to alter the results.
baseline: .venv/installed
	for grid in tests/fixtures/baselines/*.args; do \
		rm -rf build/baseline && \
		.venv/bin/scampi sweep sample_images/*.png $$(cat $$grid) --jobs 2 -o build/baseline && \
		cp build/baseline/results.csv $${grid%.args}.csv || exit 1; \
	done

# The learned prior, from the pictures in SCAMPI_DATA. It resumes where it was interrupted.
SCAMPI_DATA ?= ../shared
train: .venv/installed
	$(PYTHON) -m venv build/trainer
	build/trainer/bin/pip install --quiet torch numpy pillow
	build/trainer/bin/python scampi_cli/solvers/methods/learned/train.py $(SCAMPI_DATA)/training build/checkpoints
	.venv/bin/python scampi_cli/solvers/methods/learned/choose.py $(SCAMPI_DATA)/training build/checkpoints

wheel-check:
	PYTHON=$(PYTHON) bash .ci/check-install

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable ".[dev]"
	touch $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

clean:
	rm -rf .venv .venv-demo build demo dist
