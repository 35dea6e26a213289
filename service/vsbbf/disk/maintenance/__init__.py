"""Keeping the log short with checkpoints, and getting space back on a full disk."""
