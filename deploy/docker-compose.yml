# Three nodes on one machine. `./up` builds the image and starts them.
#
#   node   frames           gRPC             HTTP             PostgreSQL
#   node1  127.0.0.1:5050   127.0.0.1:5051   127.0.0.1:5052   127.0.0.1:5433
#   node2  127.0.0.1:5060   127.0.0.1:5061   127.0.0.1:5062   127.0.0.1:5434
#   node3  127.0.0.1:5070   127.0.0.1:5071   127.0.0.1:5072   127.0.0.1:5435
#
# These nodes have no TLS, so keep BIND_IP a loopback address.

x-node: &node
  image: ${IMAGE:-windrow}
  restart: on-failure
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 30s
  environment:
    WINDROW_JOIN: node1,node2,node3
    WINDROW_MEMORY: ${NODE_MEMORY:-2GB}
    # These come from the environment, or from the .env that `up` writes. Compose does not insist on them, so that
    # `down` works without them; a node refuses to start.
    WINDROW_PASSWORD:
    WINDROW_CLUSTER_KEY:
  healthcheck:
    test: [CMD, /windrow, admin, --host, 127.0.0.1, health]
    interval: 2s
    timeout: 5s
    retries: 3
    start_period: 60s

services:
  node1:
    <<: *node
    command: [serve, --advertise, node1]
    ports:
      - ${BIND_IP:-127.0.0.1}:5050:5050
      - ${BIND_IP:-127.0.0.1}:5051:5051
      - ${BIND_IP:-127.0.0.1}:5052:5052
      - ${BIND_IP:-127.0.0.1}:5433:5433
    volumes: ["node1:/data"]
  node2:
    <<: *node
    command: [serve, --advertise, node2]
    ports:
      - ${BIND_IP:-127.0.0.1}:5060:5050
      - ${BIND_IP:-127.0.0.1}:5061:5051
      - ${BIND_IP:-127.0.0.1}:5062:5052
      - ${BIND_IP:-127.0.0.1}:5434:5433
    volumes: ["node2:/data"]
  node3:
    <<: *node
    command: [serve, --advertise, node3]
    ports:
      - ${BIND_IP:-127.0.0.1}:5070:5050
      - ${BIND_IP:-127.0.0.1}:5071:5051
      - ${BIND_IP:-127.0.0.1}:5072:5052
      - ${BIND_IP:-127.0.0.1}:5435:5433
    volumes: ["node3:/data"]

volumes:
  node1:
  node2:
  node3:
