"""Maths and bits: planning, kernels, layers and the file format. Knows no server."""
