"""Puts a server together from its flags, and runs it until it is stopped."""
