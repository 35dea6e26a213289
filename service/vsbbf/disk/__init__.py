"""Keeps the store's filters in a data directory. docs/data-directory.md has the format."""
