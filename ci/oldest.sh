#!/usr/bin/env bash
# Runs the cluster tests on the oldest Dask and Python that the package supports.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

python=$(sed -n 's/^requires-python = ">=\(.*\)"/\1/p' pyproject.toml)
dask=$(sed -n 's/^ *"distributed>=\(.*\)",/\1/p' pyproject.toml)
for found in "${OLDEST_PYTHON:-}" "python$python" \
    "${PYENV_ROOT:-$HOME/.pyenv}/versions/$python".*/bin/python ""; do
    if [ -n "$found" ] && "$found" -c "" 2>/dev/null; then break; fi
done
if [ -z "$found" ]; then
    echo "Python $python is not installed. Set OLDEST_PYTHON to its path." >&2
    exit 1
fi

"$found" -m venv "$scratch/env"
"$scratch/env/bin/python" -m pip install --quiet . "dask[dataframe]==$dask" \
    "distributed==$dask" cryptography hypothesis lz4 pytest pytest-timeout \
    pytest-xdist scikit-learn uvloop zarr
"$scratch/env/bin/python" -m pytest -q -p no:cacheprovider -n 2 --dist loadfile \
    tests/cluster tests/operators/test_pipelines.py tests/fitting/test_lazy_results.py
