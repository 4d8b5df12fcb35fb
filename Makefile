PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-oldest lint bundle validate bench pictures clean

demo: .venv/.anatomy
	$(BIN)/boldstream demo

test: .venv/.dev
	$(BIN)/pytest -n 3 --dist loadfile -m "not long"

test-all: .venv/.dev
	$(BIN)/pytest -n 3 --dist loadfile

# pip cannot choose the oldest versions that pyproject.toml allows, and uv can.
test-oldest: OLD := build/oldest
test-oldest:
	$(PYTHON) -m venv --clear $(OLD)
	$(OLD)/bin/pip install --quiet uv
	$(OLD)/bin/uv pip compile --quiet --python $(OLD) --resolution lowest-direct --extra site \
		-o $(OLD)/pins.txt pyproject.toml
	$(OLD)/bin/uv pip install --quiet --python $(OLD) -c $(OLD)/pins.txt -e ".[dev]"
	$(OLD)/bin/pytest -n 3 --dist loadfile -m "not long"

lint: .venv/.dev build/tree node_modules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p boldstream.algorithms -p boldstream.streaming -p boldstream.service
	PYTHONPATH=build/tree $(BIN)/lint-imports --no-cache
	node_modules/.bin/eslint service/server

bundle:
	$(PYTHON) deploy/bundle/build.py dist

validate: .venv/.run
	$(BIN)/boldstream validate $(if $(REST),--rest $(REST)) $(if $(TASK),--task $(TASK)) $(if $(EVENTS),--events $(EVENTS)) \
		$(if $(T1),--t1 $(T1)) $(if $(BRAINS),--brains $(BRAINS))

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(TASK) $(EVENTS) $(if $(MOSAIC),--mosaic $(MOSAIC))

pictures: .venv/.dev
	$(BIN)/python -m docs.pictures.make

clean:
	rm -rf .venv build node_modules *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	@echo "Installing boldstream into .venv (about a minute the first time)"
	$(BIN)/pip install --quiet -e .
	@touch $@

.venv/.anatomy .venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	@echo "Installing boldstream[$*] into .venv (about a minute the first time)"
	$(BIN)/pip install --quiet -e ".[$*]"
	@touch $@ .venv/.run

node_modules: package-lock.json
	npm ci --no-audit --no-fund
	@touch $@

# Static checkers cannot follow an editable install, so show them the installed layout.
build/tree:
	mkdir -p $@/boldstream
	for part in algorithms streaming service; do ln -s ../../../$$part $@/boldstream/$$part; done
