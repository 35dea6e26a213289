"""Reads a data directory at a start, and verifies or salvages a damaged one."""
