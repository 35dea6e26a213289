"""Putting a server together from its flags, and running it until it is stopped."""
