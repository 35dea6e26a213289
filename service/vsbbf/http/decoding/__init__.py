"""From the body of an insert or a query to digests, in each content type."""
