"""Implements the write-ahead log: its queue on the event loop, its thread and its files."""
