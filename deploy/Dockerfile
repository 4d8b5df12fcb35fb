# From the root of the checkout: docker build -f deploy/Dockerfile -t boldstream:0.1.0 .
FROM python:3.11-slim AS build
COPY pyproject.toml README.md LICENSE /src/
COPY algorithms /src/algorithms
COPY streaming /src/streaming
COPY service /src/service
RUN python -m venv /opt/boldstream && /opt/boldstream/bin/pip install --no-cache-dir "/src[site]"

FROM python:3.11-slim
COPY --from=build /opt/boldstream /opt/boldstream
RUN useradd --uid 10001 boldstream && install -d -o boldstream /data
# Numba reads only a cache that it can write, so the kernels are kept with the runs.
ENV PATH=/opt/boldstream/bin:$PATH NUMBA_CACHE_DIR=/data/.kernels
USER 10001
# Docker copies these into a new volume. They fit only a processor like the builder's; see
# docs/guides/operations.md.
RUN ["boldstream", "compile"]
VOLUME /data
EXPOSE 5555 5556 8765
HEALTHCHECK --start-period=120s CMD ["boldstream", "health"]
ENTRYPOINT ["boldstream"]
CMD ["serve", "--input", "tcp://0.0.0.0:5555", "--output", "tcp://0.0.0.0:5556", "--http", "0.0.0.0:8765", "--keys", "/keys", "--data-dir", "/data/runs"]
