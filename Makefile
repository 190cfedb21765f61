PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint test-hardware test-deb bench soak deb docs constraints

demo: .venv/.run
	$(BIN)/discpub demo $(DEMO_FLAGS)

test: test-setup
	$(BIN)/pytest -n auto --dist loadfile $(TEST_FLAGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-hardware: test-setup
	tests/install-packages.sh tests/hardware/packages.txt
	$(BIN)/pytest -m emulated_drive $(TEST_FLAGS)

test-deb: test-setup deb
	tests/install-packages.sh packaging/try-deb-packages.txt
	packaging/try-deb

bench: test-setup
	$(BIN)/python -m tests.benchmarks $(BENCH)

soak: test-setup
	$(BIN)/python -m tests.soak $(SOAK_FLAGS)

deb:
	packaging/build-deb

# Rewrites the tables in docs/ that are generated from the code.
docs: .venv/.dev
	$(BIN)/python -m tests.docs

# Pins the newest versions that pyproject.toml allows.
constraints:
	rm -rf build/pins && $(PYTHON) -m venv build/pins
	build/pins/bin/python $(PIP) --editable '.[dev]'
	build/pins/bin/python -m pip freeze --exclude-editable > constraints.txt

.PHONY: test-setup
test-setup: .venv/.dev .venv-check/.ready
	tests/install-packages.sh tests/packages.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
		|| { echo "discpub needs Python 3.11 or later: name one with make PYTHON=..."; exit 1; }
	@$(PYTHON) -m venv .venv || { echo "On Debian, install python3-venv and try again."; exit 1; }

.venv/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python $(PIP) --constraint constraints.txt --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python $(PIP) --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/.run

# The disc checker's decoders are not the product's, and must not be installed beside it.
.venv-check/.ready: tests/support/check_disc.requirements.txt
	$(PYTHON) -m venv .venv-check
	.venv-check/bin/python $(PIP) --requirement $<
	touch $@
