"""Passes batches of keys to a filter, wherever that is, and prints what comes of them."""
