#!/usr/bin/env bash
# Builds docker/Dockerfile without a Docker daemon or a registry. Then runs the demo, the agent and the health check
# in the image.
# Needs root on Debian, with buildah and debootstrap.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
store() { buildah --storage-driver vfs --root "$work/store" --runroot "$work/run" "$@"; }

# Create the base image locally, in place of pulling one.
debootstrap --variant=minbase bookworm "$work/base" > "$work/debootstrap.log"
# Give pip the host's trusted certificates, in case its package index needs them.
install -D /etc/ssl/certs/ca-certificates.crt "$work/base/etc/host-certificates.crt"
base=$(store from scratch)
store add --quiet "$base" "$work/base" /
store config --env PIP_CERT=/etc/host-certificates.crt "$base"
store commit --quiet "$base" base
store bud --quiet --format docker --isolation chroot --pull-never --build-arg BASE=localhost/base \
    -f docker/Dockerfile -t edge-agent . > "$work/build.log"
store images edge-agent

# The health check must fail while there is no broker, and pass once there is one.
container=$(store from --pull-never edge-agent)
health=$(store inspect --type image --format '{{index .Docker.Config.Healthcheck.Test 3}}' edge-agent)
install -d -o 10001 "$work/state"
store run --isolation chroot --volume "$work/state:/state" --env "HEALTH=$health" "$container" bash -euc '
    [ "$(id -u)" = 10001 ] && [ -z "$(command -v gcc cc)" ] || exit 1
    edge-agent demo | grep "routine changed"
    free_port() { python -c "import socket; print(socket.create_server((\"127.0.0.1\", 0)).getsockname()[1])"; }
    export EDGE_AGENT_HTTP__LISTEN=127.0.0.1:$(free_port)
    port=$(free_port)
    edge-agent run --broker "127.0.0.1:$port" & agent=$!
    trap "kill $agent" EXIT
    sleep 4
    if python -c "$HEALTH"; then exit 1; fi
    edge-agent broker --port "$port" & broker=$!
    trap "kill $agent $broker" EXIT
    sleep 8
    python -c "$HEALTH"
    edge-agent demo --broker "127.0.0.1:$port" | grep "switched on, +1,980 W"
    echo "files that the agent wrote:"
    find / -xdev -user 10001 -type f -not -path "/proc/*" 2> /dev/null || true
    ls /state
'
