"""Implements the commands of the Redis port, by group. table.py lists them all."""
