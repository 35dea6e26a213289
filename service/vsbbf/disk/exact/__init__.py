"""Implements exact filters, whose digests lie in the data directory behind their bits.

This is a small log-structured merge tree of digests without values. A change goes to the log and
into a write buffer. A full buffer is written out as a sorted run, and runs are merged in the
background. A removed key leaves a tombstone until a merge reaches the oldest run. The bits are
never stored: they are built from the digests, at a start and whenever they are out of shape.
"""
