"""Keeps a state in step with a log, and the log short, whatever that state is."""
