#!/usr/bin/env bash
# Keeps the benchmarks working. Their answers are checked; their times are not.
set -euo pipefail
cd "$(dirname "$0")/.."
out=$(mktemp -d)
trap 'rm -rf "$out"' EXIT

run() {
    echo "Running benchmarks.$* --quick"
    timeout 900 .venv/bin/python -m "benchmarks.$1" "${@:2}" --quick --out "$out" >/dev/null
}

for name in speed paper_noise paper_sparse accuracy pca models blocks soak; do
    run "$name"
done
cat "$out/soak.md"

# These stay in the log, so that a product that has become slower shows there.
echo "Our time over raw frames, at tiny sizes:"
grep -e '^| row ' -e 'over raw' "$out/wire.md"

if [ "$(id -u)" = 0 ] && command -v tc >/dev/null && unshare --net true; then
    run network --clients indirect --rows products logistic cut-product
    cat "$out/network.md"
else
    echo "Skipping benchmarks.network, which needs Linux, root and iproute2."
fi
