#!/usr/bin/env bash
# Keeps the benchmarks working. Their answers are checked; their times are not.
set -euo pipefail
cd "$(dirname "$0")/.."
out=$(mktemp -d)
trap 'rm -rf "$out"' EXIT

for name in speed paper_noise paper_sparse accuracy pca soak; do
    echo "Running benchmarks.$name --quick"
    timeout 900 .venv/bin/python -m "benchmarks.$name" --quick --out "$out" >/dev/null
done
cat "$out/soak.md"
