PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed
PICO_IMAGE := build/trtc_pico.uf2
# The emulated Pico is slow, so its tests have their own target.
NOT_PICO := --ignore=tests/firmware/pico

.PHONY: demo test firmware-test pico pico-test lint typecheck docs

demo: $(READY)
	$(BIN)/trtc demo

test: $(READY)
	$(BIN)/python -m pytest -n 2 $(NOT_PICO)

firmware-test: $(READY)
	$(BIN)/python -m pytest tests/firmware $(NOT_PICO)

pico:
	$(PYTHON) firmware/build_pico.py $(PICO_IMAGE)

pico-test: pico $(READY)
	TRTC_REQUIRE_FIRMWARE=1 TRTC_PICO_IMAGE="$(CURDIR)/$(PICO_IMAGE)" \
	$(BIN)/python -m pytest -n 2 tests/firmware/pico

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the package-dir mapping, so it reads a copy laid out as the wheel is.
typecheck: $(READY)
	stage=$$(mktemp -d) && trap 'rm -rf "$$stage"' EXIT && \
	cp -Rp trtc_hw benchmarks examples pyproject.toml "$$stage" && \
	cp -Rp drivers calibration sim firmware "$$stage/trtc_hw" && cd "$$stage" && \
	"$(CURDIR)/$(BIN)/mypy" --cache-dir "$(CURDIR)/.mypy_cache" trtc_hw benchmarks examples

# -E reads every page again, so that a link to a heading that has gone is always found.
docs: $(READY)
	$(BIN)/sphinx-build -q -E -W -c docs . build/site
	@echo "The manual is at $(CURDIR)/build/site/docs/index.html"

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
