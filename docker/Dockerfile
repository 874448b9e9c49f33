# The agent's container image. Build it from the root of the checkout:
#   docker build -f docker/Dockerfile -t edge-agent .
# BASE is any Debian or Ubuntu image that has, or can install, Python 3.11 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS runtime
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates $(command -v python3 > /dev/null || echo python3) \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

FROM runtime AS build
# Optional Python extras. A cluster's worker needs --build-arg EXTRAS=[nats]
ARG EXTRAS=
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev python3-dev python3-venv
COPY . /source
RUN python3 -m venv /opt/edge-agent \
    && /opt/edge-agent/bin/pip install --no-cache-dir "/source${EXTRAS}" \
    && /opt/edge-agent/bin/pip uninstall --yes pip setuptools

FROM runtime
COPY --from=build /opt/edge-agent /opt/edge-agent
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin edge-agent && install -d -o 10001 -m 700 /state
ENV PATH=/opt/edge-agent/bin:/usr/local/bin:/usr/bin:/bin \
    OPENBLAS_NUM_THREADS=1 \
    EDGE_AGENT_STATE=/state \
    EDGE_AGENT_HTTP__LISTEN=0.0.0.0:8080
USER 10001
VOLUME /state
EXPOSE 8080
# Requests /healthz with Python, because the image has no curl.
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["python", "-c", "import http.client, os, sys; \
link = http.client.HTTPConnection('127.0.0.1', int(os.environ['EDGE_AGENT_HTTP__LISTEN'].split(':')[-1])); \
link.request('GET', '/healthz'); answer = link.getresponse(); print(answer.read().decode()); sys.exit(answer.status != 200)"]
ENTRYPOINT ["edge-agent"]
CMD ["run"]
