FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY cmo_engine cmo_engine
COPY cmo_client cmo_client
COPY worker worker
COPY service service
COPY examples examples
RUN python -m venv /opt/cmo && /opt/cmo/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
COPY --from=build /opt/cmo /opt/cmo
RUN useradd --create-home --uid 10001 cmo
USER 10001
WORKDIR /home/cmo
# On all interfaces, or a published port would lead nowhere. So it needs CMO_API_KEYS or CMO_ALLOW_UNAUTHENTICATED.
ENV PATH=/opt/cmo/bin:$PATH CMO_HOST=0.0.0.0
EXPOSE 8000
CMD ["cmo", "serve"]
