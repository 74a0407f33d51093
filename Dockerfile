# Any Debian-like image with python3 (3.11 or later) and its venv module will do.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY requirements/runtime.txt requirements/
RUN python3 -m venv /opt/swayline \
    && /opt/swayline/bin/pip install --require-hashes --only-binary :all: -r requirements/runtime.txt
COPY pyproject.toml README.md ./
COPY estimators estimators
COPY service service
RUN /opt/swayline/bin/pip install --no-deps . && /opt/swayline/bin/pip check

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin swayline \
    && install --directory --owner swayline --group swayline /data /var/cache/swayline
COPY --from=build /opt/swayline /opt/swayline
ENV PATH=/opt/swayline/bin:/usr/local/bin:/usr/bin:/bin
# The filters are compiled for the processor they first run on, and kept here.
ENV NUMBA_CACHE_DIR=/var/cache/swayline
ENV SWAYLINE_HOST=0.0.0.0
ENV SWAYLINE_PORT=8000
ENV SWAYLINE_DATA_DIR=/data
USER 10001:10001
WORKDIR /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["python3", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['SWAYLINE_PORT'])); c.request('GET', '/readyz'); exit(c.getresponse().status != 200)"]
ENTRYPOINT ["swayline"]
CMD ["serve"]
