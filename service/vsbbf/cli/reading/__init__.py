"""Turns files into keys, in stages: bytes, then text, then lines, a table or JSON."""
