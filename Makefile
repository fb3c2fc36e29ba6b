# Each target installs what it needs into .venv. Only Python 3.11+ and Rust must be there.
PYTHON ?= python3
VENV := $(CURDIR)/.venv
BIN := $(VENV)/bin
export VIRTUAL_ENV := $(VENV)
export PYO3_PYTHON := $(BIN)/python

.PHONY: build demo test lint bench dist check-wheel check-sdist

# $(VENV)/has-EXTRA marks that the package's dependencies, and those of one extra, are installed.
$(VENV)/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -c "import tomllib; p = tomllib.load(open('$<', 'rb')); \
	print(*p['build-system']['requires'], *p['project']['dependencies'], \
	*p['project']['optional-dependencies'].get('$*', []), sep='\n')" > $@.txt
	$(BIN)/pip install --quiet --disable-pip-version-check -r $@.txt
	mv $@.txt $@

build: $(VENV)/has-base
	$(BIN)/maturin develop --release --quiet

demo: build
	$(BIN)/crowdia demo

test: build $(VENV)/has-dev
	cargo test --release --locked -p crowdia-core
	$(BIN)/pytest -n 2 --dist loadfile

lint: build $(VENV)/has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	echo crowdia._core.__all__ | $(BIN)/python -m mypy.stubtest crowdia._core \
		--mypy-config-file pyproject.toml --allowlist /dev/stdin
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

bench: build $(VENV)/has-bench
	command -v ficonv || { apt-get update && apt-get install -y fitsh; } || echo "install fitsh"
	cargo bench --locked -p crowdia-benches
	$(BIN)/python benches/peers.py

dist: $(VENV)/has-base
	rm -rf dist
	$(BIN)/maturin build --release --locked --out dist
	$(BIN)/maturin sdist --out dist

check-wheel: dist
	.ci/try-install wheel

check-sdist: dist
	.ci/try-install sdist
	.ci/try-install git
