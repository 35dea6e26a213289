"""Implements the `vsbbf` command. `vsbbf serve` hands over to the package `server`."""
