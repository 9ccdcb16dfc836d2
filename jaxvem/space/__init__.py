"""This package numbers the DoFs, packs the cells into tiles and applies the element to them."""
