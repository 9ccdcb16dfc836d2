"""This package holds the exceptions, memoisation, and the process's memory and thread settings."""
