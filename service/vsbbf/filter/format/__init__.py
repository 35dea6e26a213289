"""Encodes and reads the filter file. docs/file-format.md specifies it."""
