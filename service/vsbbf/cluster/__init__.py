"""Implements the store's operations over NATS JetStream. docs/cluster.md has the design."""
