# The image of the Home Assistant add-on. The Supervisor builds it from a single folder, so `make addon` puts this
# file and the source archive together.
FROM python:3.12-slim AS build
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev
COPY edge_agent-*.tar.gz /source/
RUN python -m venv /opt/edge-agent && /opt/edge-agent/bin/pip install --no-cache-dir /source/*.tar.gz

FROM python:3.12-slim
COPY --from=build /opt/edge-agent /opt/edge-agent
ENV OPENBLAS_NUM_THREADS=1
CMD ["/opt/edge-agent/bin/edge-agent", "addon"]
