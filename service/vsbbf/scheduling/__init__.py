"""Shares one event loop fairly, with long work in steps, bounded waits and a steady clock."""
