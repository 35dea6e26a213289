"""What the data directory stores, as bytes. docs/data-directory.md specifies it."""
