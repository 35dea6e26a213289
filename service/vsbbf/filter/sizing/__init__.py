"""Holds the pure maths that decides a filter's size, its layers and what a shrink keeps."""
