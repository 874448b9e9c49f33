#!/usr/bin/env bash
# Cross-compiles the core for aarch64, and checks under qemu-user that it gives the same messages as the native build.
# Needs root on Debian 12, with debootstrap, gcc-aarch64-linux-gnu and qemu-user.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Unpack an aarch64 Python, and the core's dependencies.
debootstrap --download-only --arch=arm64 --variant=minbase --include=python3,libpython3-dev bookworm "$work/debs" > /dev/null
for package in "$work"/debs/var/cache/apt/archives/*.deb; do dpkg-deb --extract "$package" "$work/root"; done
"$python" -m pip install --quiet --target "$work/site" --only-binary :all: --python-version 3.11 \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 numpy pydantic 2> /dev/null

# Cross-compile a copy of the source.
mkdir "$work/source"
cp -r cext edge_agent setup.py pyproject.toml README.md LICENSE "$work/source"
(
    cd "$work/source"
    find edge_agent -name '*.so' -delete
    SETUPTOOLS_EXT_SUFFIX=.so CC=aarch64-linux-gnu-gcc LDSHARED="aarch64-linux-gnu-gcc -shared" \
        CFLAGS="-fwrapv -I$work/root/usr/include/python3.11 -idirafter $work/root/usr/include" \
        "$python" setup.py --quiet build_ext --inplace --parallel 2 > /dev/null
)

# Run both builds on the same samples, and compare their messages.
"$python" docker/sample_messages.py "$work/samples.npz" > "$work/here.jsonl"
PYTHONPATH="$work/source:$work/site" qemu-aarch64 -L "$work/root" "$work/root/usr/bin/python3.11" -S \
    docker/sample_messages.py "$work/samples.npz" > "$work/arm.jsonl"
diff "$work/here.jsonl" "$work/arm.jsonl"
echo "aarch64 gives the same $(wc -l < "$work/arm.jsonl") messages, byte for byte"
