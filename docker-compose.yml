name: cmo

x-cmo: &cmo
  build: .
  init: true
  restart: unless-stopped
  stop_grace_period: 20s
  depends_on:
    redis:
      condition: service_healthy

x-environment: &environment
  CMO_REDIS_URL: redis://redis:6379/0

services:
  api:
    <<: *cmo
    command: ["cmo", "serve", "--workers", "0"]
    environment:
      <<: *environment
      CMO_HOST: 0.0.0.0
      CMO_PORT: "8000"
      CMO_API_KEYS: ${CMO_API_KEYS:-}
      CMO_ALLOWED_HOSTS: ${CMO_ALLOWED_HOSTS:-api}
      CMO_WEBHOOK_URLS: ${CMO_WEBHOOK_URLS:-}
      CMO_WEBHOOK_SECRET: ${CMO_WEBHOOK_SECRET:-}
      # Safe only because the port below is published on loopback. Set CMO_API_KEYS before you change that.
      CMO_ALLOW_UNAUTHENTICATED: "true"
    ports:
      - 127.0.0.1:${CMO_PORT:-8000}:8000
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import os, httpx; httpx.get(f"http://127.0.0.1:{os.environ['CMO_PORT']}/healthz", trust_env=False).raise_for_status()
      interval: 10s
      timeout: 5s
      start_period: 15s

  worker:
    <<: *cmo
    command: ["cmo", "worker"]
    environment: *environment
    healthcheck:
      test: ["CMD", "python", "-m", "worker.health"]
      interval: 20s
      timeout: 10s
      start_period: 15s

  redis:
    image: redis:7.4-alpine
    command: ["redis-server", "--appendonly", "yes", "--appendfsync", "always", "--maxmemory-policy", "noeviction"]
    restart: unless-stopped
    volumes:
      - jobs:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep PONG"]
      interval: 5s
      timeout: 3s

volumes:
  jobs:
