"""Keeps the log short with checkpoints, and gets space back on a full disk."""
