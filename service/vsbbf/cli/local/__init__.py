"""Works on a filter without a server: in memory, or in a filter file."""
