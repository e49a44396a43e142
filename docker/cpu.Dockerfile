# docker build -f docker/cpu.Dockerfile -t gpurandla-cpu .
FROM python:3.12-slim-bookworm AS build
COPY . /src
RUN /src/docker/install.sh /src /opt/venv all

FROM python:3.12-slim-bookworm
RUN useradd --create-home --uid 1000 user && install -d -o user /data
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH NUMBA_CACHE_DIR=/tmp/cache/numba MPLCONFIGDIR=/tmp/cache/matplotlib
USER 1000
WORKDIR /data
ENTRYPOINT ["gpurandla"]
CMD ["info"]
