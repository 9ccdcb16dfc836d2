"""This package reads case files, which describe a whole problem in TOML."""
