"""The Mercer solver, and the three routes among which it chooses."""
