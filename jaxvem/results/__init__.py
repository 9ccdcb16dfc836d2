"""The Solution, its quantities, its pictures and its files."""
