"""Serves the Redis protocol (RESP) as RedisBloom speaks it.

connection.py explains its two paths.
"""
