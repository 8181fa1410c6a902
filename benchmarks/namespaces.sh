#!/usr/bin/env bash
# Runs products on four hosts whose links are cut, slowed and unplugged in turn.
# It needs Linux, root and iproute2, and the project's environment on PATH.
set -euo pipefail
cd "$(dirname "$0")/.."
exec python -m benchmarks.partition "$@"
