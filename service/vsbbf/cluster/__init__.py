"""The store's operations over NATS JetStream. docs/cluster.md has the design and the formats."""
