#!/usr/bin/env bash
# Builds a copy of the core under AddressSanitizer and UBSan, and runs the fuzz and core tests on it. Needs gcc on Linux.
set -euo pipefail
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cd "$(dirname "$0")/.."
cp -r cext docs edge_agent schemas tests setup.py pyproject.toml README.md LICENSE "$copy"
cd "$copy"
find edge_agent -name '*.so' -delete
checks="-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all -fno-wrapv"
CC=gcc CFLAGS="$checks" LDFLAGS="$checks" "${PYTHON:-python3}" setup.py --quiet build_ext --inplace --parallel 2
for module in edge_agent/_core/*/*.so; do grep -q __asan_init "$module"; done
# Python itself is not built with the sanitizer, and frees little when it exits.
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc FUZZ_SEEDS="${FUZZ_SEEDS:-40}" \
    "${PYTHON:-python3}" -m pytest --quiet --capture=sys tests/test_fuzz.py tests/pipeline tests/core tests/detectors/test_{changes,events,fluctuating_loads}.py
