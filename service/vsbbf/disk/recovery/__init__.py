"""Reading a data directory at a start, and verifying or salvaging a damaged one."""
