# docker build -f docker/cuda.Dockerfile --target batch|notebook|test -t gpurandla .
# The CUDA libraries come as wheels, so the host needs only a driver for CUDA 13.
FROM python:3.12-slim-bookworm AS build
COPY . /src
RUN /src/docker/install.sh /src /opt/venv all,cuda13

FROM python:3.12-slim-bookworm AS base
RUN useradd --create-home --uid 1000 user && install -d -o user /data && install -d -m 1777 /cache
COPY --from=build /opt/venv /opt/venv
# Compiled kernels outlive a container that is run with -v gpurandla-cache:/cache, as any --user.
VOLUME /cache
ENV PATH=/opt/venv/bin:$PATH \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    CUPY_CACHE_DIR=/cache/cupy \
    NUMBA_CACHE_DIR=/cache/numba \
    MPLCONFIGDIR=/cache/matplotlib

FROM base AS notebook
RUN pip install --no-cache-dir "jupyterlab==4.*"
COPY --chown=user docs/tutorial.ipynb /data/
USER 1000
WORKDIR /data
EXPOSE 8888
ENTRYPOINT ["jupyter", "lab", "--ip=0.0.0.0", "--no-browser"]

FROM base AS test
COPY --chown=user . /src
WORKDIR /src
# The group is declared in pyproject.toml.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --group test
USER 1000
ENTRYPOINT ["python", "-m", "pytest", "--device", "cuda"]

FROM base AS batch
USER 1000
WORKDIR /data
ENTRYPOINT ["gpurandla"]
CMD ["info"]
