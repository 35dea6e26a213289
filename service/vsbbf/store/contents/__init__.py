"""Holds what differs between the two kinds of filter, behind one interface."""
