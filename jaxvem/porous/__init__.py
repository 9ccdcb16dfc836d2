"""This package measures the permeability of porous samples, such as scans of rock."""
