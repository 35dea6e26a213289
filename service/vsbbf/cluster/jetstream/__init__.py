"""Talks to NATS: the connection, the streams, their set-up, and the room left in the store."""
