"""What the protocols share: tokens, the bounds on load, and traffic counters."""
