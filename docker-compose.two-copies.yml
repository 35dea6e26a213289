# Three NATS servers, and two nodes that each hold every filter whole. docs/cluster.md explains it.
#   VSBBF_TOKEN=... docker compose --file docker-compose.two-copies.yml up --build

x-nats-conf: &nats-conf ./nats.conf:/etc/nats.conf:ro

x-nats: &nats
  image: nats:2.15
  command: [--config, /etc/nats.conf]
  restart: unless-stopped

x-node: &node
  build: .
  mem_limit: 1536m
  read_only: true
  restart: unless-stopped

x-settings: &settings
  VSBBF_CLUSTER: nats://nats1:4222,nats://nats2:4222,nats://nats3:4222
  VSBBF_SHARD_COUNT: "1"
  VSBBF_MEMORY: 1GiB
  VSBBF_TOKEN: ${VSBBF_TOKEN:?set a token}

services:
  nats1: { <<: *nats, environment: { NAME: nats1 }, volumes: [*nats-conf, "two-copies1:/data"] }
  nats2: { <<: *nats, environment: { NAME: nats2 }, volumes: [*nats-conf, "two-copies2:/data"] }
  nats3: { <<: *nats, environment: { NAME: nats3 }, volumes: [*nats-conf, "two-copies3:/data"] }
  node1: { <<: *node, environment: *settings, ports: ["127.0.0.1:8751:8750"] }
  node2: { <<: *node, environment: *settings, ports: ["127.0.0.1:8752:8750"] }

volumes:
  two-copies1:
  two-copies2:
  two-copies3:
