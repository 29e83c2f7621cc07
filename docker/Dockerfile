# Build from the top of the checkout: docker build -f docker/Dockerfile -t goalfem .
FROM dolfinx/dolfinx:v0.11.0

# Libraries for Gmsh, and for drawing without a display.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1 libosmesa6 \
    && rm -rf /var/lib/apt/lists/*

# No "bundled" extra: the image has its DOLFINx on PYTHONPATH, which stays as it is.
COPY pyproject.toml README.md LICENSE /opt/goalfem/
COPY examples /opt/goalfem/examples
COPY goalfem /opt/goalfem/goalfem
RUN python3 -m pip install --no-cache-dir /opt/goalfem

# The container may run as any user, who then has no home. Compiled forms stay with the work.
ENV HOME=/tmp XDG_CACHE_HOME=/data/.cache
WORKDIR /data
ENTRYPOINT ["goalfem"]
CMD ["--help"]
