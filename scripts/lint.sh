#!/usr/bin/env bash
# Lints all code and type-checks the source.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH=$PWD/node_modules/.bin:$PWD/.venv/bin:$PATH

biome ci --error-on-warnings .
tsc
ruff check .
ruff format --check .
mypy
