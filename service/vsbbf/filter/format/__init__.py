"""The filter file, as bytes. docs/file-format.md specifies it."""
