# From the repository's root:
#   docker build -f docker/Dockerfile -t idvrl-fem .
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD:/data" idvrl-fem \
#       python -m problems.heat2d --backend=fem
FROM python:3.11-slim-bookworm

ENV VIRTUAL_ENV=/opt/venv PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
RUN python -m venv "$VIRTUAL_ENV"

# Before the sources, so that editing them does not build Firedrake again.
COPY scripts/install-firedrake.sh /opt/install-firedrake.sh
RUN /opt/install-firedrake.sh && pip install torch==2.13.0 \
    && rm -rf /root/.cache "$VIRTUAL_ENV/.cache"

COPY . /opt/idvrl-fem
RUN pip install /opt/idvrl-fem

# Under --user, neither the environment nor the home is writable. Mount /cache to keep it.
RUN mkdir -m 1777 /cache
ENV HOME=/cache XDG_CACHE_HOME=/cache FIREDRAKE_CACHE_DIR=/cache NUMBA_CACHE_DIR=/cache/numba \
    MPLCONFIGDIR=/cache/matplotlib

WORKDIR /data
CMD ["idvrl", "doctor"]
