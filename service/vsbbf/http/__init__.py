"""The HTTP API: routes, schemas and body codecs."""
