"""Manages the RAM budget, the pages that hold a layer's bits, and the machine's memory limit."""
