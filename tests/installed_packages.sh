#!/usr/bin/env bash
# Builds the source package, and from it a wheel for this Linux machine, into dist/. Each is then installed in a new
# environment outside the checkout and runs a prompt: the wheel with nothing else on the path, so with no compiler.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1

.venv/bin/python -m venv "$work/tools"
"$work/tools/bin/pip" install build auditwheel patchelf twine
"$work/tools/bin/python" -m build --outdir "$work/built" >"$work/log" 2>&1 || { cat "$work/log" && exit 1; }
rm -rf dist && mkdir dist && cp "$work"/built/*.tar.gz dist
PATH=$work/tools/bin:$PATH auditwheel repair --wheel-dir dist "$work"/built/*.whl
"$work/tools/bin/twine" check --strict dist/*

check() { # a name, the package, and more for the path
  "$checkout/.venv/bin/python" -m venv "$work/$1"
  cp tests/installed_prompt.py "$work"
  (
    cd "$work" && export PATH=$work/$1/bin${3:-}
    pip install --no-compile torch==2.13.0 "$2"
    onlinespec doctor --device cpu
    python installed_prompt.py
  )
}

check wheel "$checkout"/dist/*.whl
check source "$checkout"/dist/*.tar.gz ":$PATH"
