"""Encodes what the data directory stores. docs/data-directory.md specifies it."""
