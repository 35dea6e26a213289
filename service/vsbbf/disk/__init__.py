"""The data directory: log, snapshots and recovery. docs/data-directory.md has the format."""
