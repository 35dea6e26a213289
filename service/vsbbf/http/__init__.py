"""Serves the HTTP API. connection.py explains the two paths that a request can take."""
