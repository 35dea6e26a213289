"""Holds what both protocols share: accepting, tokens, the bounds on load, and metrics."""
