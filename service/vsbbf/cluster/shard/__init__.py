"""Holds one shard on one node: its part of every filter, and the messages that change those."""
