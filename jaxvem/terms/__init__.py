"""This package holds the terms of the momentum equation that act inside cells."""
