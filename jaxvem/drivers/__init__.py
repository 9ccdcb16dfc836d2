"""This package holds ``solve`` and ``evolve``, for any problem that has the protocol."""
