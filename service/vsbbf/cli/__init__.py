"""The `vsbbf` command."""
