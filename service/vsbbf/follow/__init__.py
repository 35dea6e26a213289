"""Keeps a filter in step with the keys of a Redis or Valkey server."""
