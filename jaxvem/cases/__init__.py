"""Case files: a whole problem in TOML."""
