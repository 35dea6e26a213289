"""Runs the command line as `python -m vsbbf`."""

from vsbbf.cli.main import app

app(prog_name="vsbbf")
