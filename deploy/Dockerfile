# From the checkout's root: docker build -f deploy/Dockerfile -t helen-dask .
FROM python:3.12-slim AS base
# rasterio's wheel needs libexpat, which the slim image lacks.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/* && useradd --create-home --uid 1000 helen
ENV PATH=/opt/helen/bin:$PATH MPLCONFIGDIR=/tmp/matplotlib

FROM base AS build
COPY pyproject.toml README.md /source/
COPY helen_dask /source/helen_dask
RUN python -m venv /opt/helen && /opt/helen/bin/pip install --no-cache-dir "/source[s3]"
# numba finds compiled code by the path of its source, so this runs on the installed package.
COPY deploy/kernel_cache.py deploy/compile_kernels.py /build/deploy/
WORKDIR /build
RUN python -m deploy.compile_kernels && chown -R 1000 /opt/helen/kernels
COPY deploy/kernel_cache.py /opt/helen/lib/python3.12/site-packages/sitecustomize.py

FROM base
COPY --from=build /opt/helen /opt/helen
COPY deploy/dask.yaml /etc/dask/helen.yaml
USER 1000
WORKDIR /home/helen
CMD ["helen", "--help"]
