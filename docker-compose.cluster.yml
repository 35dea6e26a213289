# Three NATS servers, and four nodes that hold each shard twice. docs/cluster.md explains it.
#   VSBBF_TOKEN=... docker compose --file docker-compose.cluster.yml up --build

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
  VSBBF_MEMORY: 1GiB
  VSBBF_TOKEN: ${VSBBF_TOKEN:?set a token}

services:
  nats1: { <<: *nats, environment: { NAME: nats1 }, volumes: [*nats-conf, "nats1:/data"] }
  nats2: { <<: *nats, environment: { NAME: nats2 }, volumes: [*nats-conf, "nats2:/data"] }
  nats3: { <<: *nats, environment: { NAME: nats3 }, volumes: [*nats-conf, "nats3:/data"] }
  node1: { <<: *node, environment: { <<: *settings, VSBBF_SHARDS: 0-7 }, ports: ["127.0.0.1:8751:8750"] }
  node2: { <<: *node, environment: { <<: *settings, VSBBF_SHARDS: 0-7 }, ports: ["127.0.0.1:8752:8750"] }
  node3: { <<: *node, environment: { <<: *settings, VSBBF_SHARDS: 8-15 }, ports: ["127.0.0.1:8753:8750"] }
  node4: { <<: *node, environment: { <<: *settings, VSBBF_SHARDS: 8-15 }, ports: ["127.0.0.1:8754:8750"] }

volumes:
  nats1:
  nats2:
  nats3:
