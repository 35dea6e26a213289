"""Implements one Bloom filter: its layers, growth, windows, shrinking and file.

It knows no server.
"""
