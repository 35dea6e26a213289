"""Implements `vsbbf.Filter`, the filter that lives in the caller's own process."""
