"""Turns the body of an insert or a query into digests, for each content type."""
