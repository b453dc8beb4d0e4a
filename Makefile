# Every target makes its own environment: uv in .tools, the locked packages in .venv.
RUN := .venv/bin
OUT ?= demo

.PHONY: demo test lint lowest docs notebooks

demo: .venv/.synced
	$(RUN)/spatialbayes demo --out $(OUT)

test: .venv/.synced
	$(RUN)/pytest -n 2 --dist loadfile --durations=10

lint: .venv/.synced
	$(RUN)/ruff check .
	$(RUN)/ruff format --check .
	$(RUN)/mypy
	$(RUN)/lint-imports

# Made afresh, since an environment that is kept would hide a bound that was lowered.
lowest: | .tools/bin/uv
	UV_PYTHON_DOWNLOADS=never .tools/bin/uv venv --quiet --clear --python .tools/bin/python .lowest
	.tools/bin/uv pip install --quiet --python .lowest --resolution lowest-direct \
	  --only-binary :all: --requirements pyproject.toml --editable . "pytest>=8.4"
	NUMBA_CACHE_DIR=.lowest/numba PYTENSOR_FLAGS=base_compiledir=.lowest/pytensor \
	  .lowest/bin/pytest --quiet --noconftest --disable-warnings tests/test_smoke.py

# Any warning, such as a broken link, fails the build. Notebooks are shown as they were saved.
docs: .venv/.synced
	rm -rf site
	$(RUN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir site/.doctrees . site
	rm -rf jupyter_execute

notebooks: .venv/.synced
	PATH="$(CURDIR)/$(RUN):$$PATH" jupyter execute --inplace notebooks/*.ipynb

.venv/.synced: pyproject.toml uv.lock | .tools/bin/uv
	UV_PYTHON_DOWNLOADS=never .tools/bin/uv sync --frozen --all-groups --compile-bytecode \
	  --python .tools/bin/python
	touch $@

# Each candidate is run, because a pyenv shim can be on PATH and still not work.
.tools/bin/uv:
	@for python in python3 python3.12 python3.13 python3.14 \
	    "$$(pyenv root 2>/dev/null || echo $$HOME/.pyenv)"/versions/*/bin/python; do \
	  if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
	    exec "$$python" -m venv .tools; \
	  fi; \
	done; echo "Python 3.12 or newer is required. Install it and run make again." >&2; exit 1
	.tools/bin/python -m pip install --quiet uv
