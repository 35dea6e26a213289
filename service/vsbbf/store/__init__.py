"""Keeps named filters inside the budget. It knows no protocol and no data directory."""
