# From the repository's root: docker build -f deploy/Dockerfile -t cellgauge .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY cellgauge cellgauge
# No bytecode yet: the next step writes it, for only the modules that a worker loads.
RUN python -m venv /opt/cellgauge \
    && /opt/cellgauge/bin/pip install --no-cache-dir --no-compile --only-binary :all: \
        -c constraints.txt .
COPY deploy/image/with-kernels deploy/image/compile_kernels.py /opt/cellgauge/bin/
RUN NUMBA_CACHE_DIR=/opt/cellgauge/kernels sh /opt/cellgauge/bin/with-kernels \
    /opt/cellgauge/bin/python /opt/cellgauge/bin/compile_kernels.py

FROM python:3.11-slim-bookworm
COPY --from=build /opt/cellgauge /opt/cellgauge
# Only /tmp need be writable. A worker uses one core, however many the node has.
ENV PATH=/opt/cellgauge/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/kernels \
    OMP_NUM_THREADS=1 \
    POLARS_MAX_THREADS=1 \
    PYTHONUNBUFFERED=1 \
    CELLGAUGE_METRICS_HOST=0.0.0.0
USER 10001:10001
EXPOSE 9464
# Process 1 would ignore SIGTERM while it is still starting. Once started, it treats both alike.
STOPSIGNAL SIGINT
ENTRYPOINT ["sh", "/opt/cellgauge/bin/with-kernels", "cellgauge"]
CMD ["worker"]
