"""This package parses the text of a table of flow rates: its rows, headings and numbers."""
