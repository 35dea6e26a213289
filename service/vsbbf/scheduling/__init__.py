"""Sharing one event loop fairly: long work in steps, bounded waits and a steady clock."""
