"""Named filters inside the budget. Knows no protocol."""
