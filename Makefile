PYTHON ?= python3
BIN := .venv/bin
PROTOC = PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iproto \
	--python_out=$(1) --mypy_out=quiet:$(1) proto/graphslam/v1/*.proto && \
	$(BIN)/python -m grpc_tools.protoc -Iproto --grpc_python_out=$(1) proto/graphslam/v1/maps.proto

.PHONY: demo test test-long lint stubs baseline dist check-install

demo: .venv/installed
	$(BIN)/graphslam demo

test: .venv/installed-dev .venv/node-example
	$(BIN)/pytest -q -n 3 --dist worksteal -m "not long"

test-long: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m long

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	$(BIN)/buf breaking proto --against proto/released.binpb
	rm -rf build/stubs && mkdir -p build/stubs
	$(call PROTOC,build/stubs)
	diff -r -x __init__.py -x __pycache__ build/stubs/graphslam/v1 graphslam/v1

stubs: .venv/installed-dev
	$(call PROTOC,.)
	$(BIN)/python -m tools.rpc_reference

# What later versions must stay compatible with: see docs/installing.md.
baseline: .venv/installed-dev
	$(BIN)/buf build proto --exclude-source-info -o proto/released.binpb
	$(BIN)/python -m tools.baseline

dist: .venv/installed-dev
	$(BIN)/python -m build

check-install: .venv/installed-dev
	$(BIN)/python -m tools.check_install

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	touch $@ .venv/installed

# Without Node.js, the one test that needs it skips.
.venv/node-example: examples/node/package.json | $(BIN)/python
	if command -v npm >/dev/null; then cd examples/node && npm install --silent && touch ../../$@; fi
