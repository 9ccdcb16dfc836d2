"""This package holds memoisation, and the process's memory and thread settings."""
