PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed

.PHONY: demo test firmware-test lint typecheck

demo: $(READY)
	$(BIN)/trtc demo

test: $(READY)
	$(BIN)/python -m pytest -n 2

firmware-test: $(READY)
	$(BIN)/python -m pytest tests/firmware

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the package-dir mapping, so it reads a copy laid out as the wheel is.
typecheck: $(READY)
	stage=$$(mktemp -d) && trap 'rm -rf "$$stage"' EXIT && \
	cp -Rp trtc_hw benchmarks examples pyproject.toml "$$stage" && \
	cp -Rp drivers calibration sim "$$stage/trtc_hw" && cd "$$stage" && \
	"$(CURDIR)/$(BIN)/mypy" --cache-dir "$(CURDIR)/.mypy_cache" trtc_hw benchmarks examples

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
