"""From what a file holds to a valid mesh."""
