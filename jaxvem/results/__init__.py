"""This package holds computed flows, and evaluates, plots, saves and loads them."""
