# From the project's root: docker build -f deploy/Dockerfile -t dispatcher .

FROM python:3.13-slim-bookworm AS build
WORKDIR /src
COPY requirements.txt ./
RUN python -m venv /opt/dispatcher \
    && /opt/dispatcher/bin/pip install --no-cache-dir -r requirements.txt
COPY pyproject.toml README.md ./
COPY solver solver
COPY forecasts forecasts
COPY dispatcher dispatcher
COPY examples/controller.py examples/gateway.toml examples/
COPY deploy/Dockerfile deploy/alerts.yml deploy/compose.yaml deploy/dispatcher.service deploy/dispatcherctl deploy/time-wait.conf deploy/
COPY deploy/dispatcher-gateway.service deploy/
COPY deploy/mosquitto/acl deploy/mosquitto/mosquitto.conf deploy/mosquitto/
COPY deploy/schemas deploy/schemas
RUN /opt/dispatcher/bin/pip install --no-cache-dir --no-deps . \
    && /opt/dispatcher/bin/pip check

FROM python:3.13-slim-bookworm
RUN groupadd --gid 10001 dispatcher \
    && useradd --uid 10001 --gid 10001 --no-log-init --no-create-home --shell /usr/sbin/nologin dispatcher \
    && install -d -o 10001 -g 10001 -m 0750 /var/lib/dispatcher
COPY --from=build /opt/dispatcher /opt/dispatcher

# The page listens on all of the container's addresses. Who reaches it is decided where its port is published.
ENV PATH=/opt/dispatcher/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    DISPATCHER_JOURNAL__PATH=/var/lib/dispatcher/dispatcher.sqlite \
    DISPATCHER_WEB__HOST=0.0.0.0 \
    DISPATCHER_WEB__PORT=8080

USER 10001:10001
# Mount the folder that holds config.toml here.
WORKDIR /etc/dispatcher
VOLUME /var/lib/dispatcher
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=3m \
    CMD ["python", "-c", "import http.client, os; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['DISPATCHER_WEB__PORT']), timeout=8); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["dispatcher"]
CMD ["run"]
