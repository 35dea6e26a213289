"""Holds the FastAPI side: every route but insert and query, and the OpenAPI document."""
