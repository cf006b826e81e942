# From the checkout's root: docker build -f deploy/Dockerfile -t helen-dask .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md /source/
COPY helen_dask /source/helen_dask
RUN python -m venv /opt/helen && /opt/helen/bin/pip install --no-cache-dir "/source[s3]"

FROM python:3.12-slim
# rasterio's wheel needs libexpat, which the slim image lacks.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/* && useradd --create-home --uid 1000 helen
COPY --from=build /opt/helen /opt/helen
ENV PATH=/opt/helen/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
COPY deploy/dask.yaml /etc/dask/helen.yaml
USER 1000
WORKDIR /home/helen
CMD ["helen", "--help"]
