# docker build -f docker/cpu.Dockerfile -t gpurandla-cpu .
FROM python:3.12-slim-bookworm AS build
COPY . /src
RUN /src/docker/install.sh /src /opt/venv all

FROM python:3.12-slim-bookworm
RUN useradd --create-home --uid 1000 user && install -d -o user /data && install -d -m 1777 /cache
COPY --from=build /opt/venv /opt/venv
VOLUME /cache
ENV PATH=/opt/venv/bin:$PATH NUMBA_CACHE_DIR=/cache/numba MPLCONFIGDIR=/cache/matplotlib
USER 1000
WORKDIR /data
ENTRYPOINT ["gpurandla"]
CMD ["info"]
