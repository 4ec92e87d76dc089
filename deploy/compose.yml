# Three nodes, a proxy, Prometheus and Grafana. Every published port is on the host's loopback.
#   openssl rand -hex 32 > deploy/secret
#   docker compose --file deploy/compose.yml up --build
name: hashmask

x-hashmask: &hashmask
  build: {context: .., dockerfile: deploy/Dockerfile}
  secrets: [secret]
  environment:
    HASHMASK_SECRET_FILE: /run/secrets/secret
    HASHMASK_CLUSTER: node-1:11311,node-2:11311,node-3:11311
    HASHMASK_JOIN: node-1:11311,node-2:11311,node-3:11311
  # A drained node exits 0, and must stay away.
  restart: on-failure
  # A node takes up to 30 s to hand over.
  stop_grace_period: 40s

services:
  node-1:
    <<: *hashmask
    command: [node, "--listen=0.0.0.0:11311", "--advertise=node-1:11311", "--admin=0.0.0.0:12311", --state-dir=state]
    volumes: ["node-1:/var/lib/hashmask"]
  node-2:
    <<: *hashmask
    command: [node, "--listen=0.0.0.0:11311", "--advertise=node-2:11311", "--admin=0.0.0.0:12311", --state-dir=state]
    volumes: ["node-2:/var/lib/hashmask"]
  node-3:
    <<: *hashmask
    command: [node, "--listen=0.0.0.0:11311", "--advertise=node-3:11311", "--admin=0.0.0.0:12311", --state-dir=state]
    volumes: ["node-3:/var/lib/hashmask"]
  proxy:
    <<: *hashmask
    command: [proxy, "--listen=0.0.0.0:11211", "--admin=0.0.0.0:12211"]
    ports: ["127.0.0.1:11211:11211", "127.0.0.1:12211:12211"]
  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../grafana/alerts.yml:/etc/grafana/alerts.yml:ro
    ports: ["127.0.0.1:9090:9090"]
  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

secrets:
  secret: {file: ./secret}

volumes:
  node-1:
  node-2:
  node-3:
