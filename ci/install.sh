#!/usr/bin/env bash
# Installs the package outside the checkout, from a wheel and from a git URL, and runs
# its main job each time.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$checkout/.venv/bin/python" -m build --outdir dist "$checkout" >build.log
cp "$checkout/ci/main_job.py" .
for source in dist/*.whl "git+file://$checkout"; do
    echo "Installing from $source"
    "$checkout/.venv/bin/python" -m venv --clear env
    env/bin/python -m pip install --quiet "$source"
    timeout 300 env/bin/python main_job.py
    env/bin/dask cpcode --help >/dev/null
done
