"""The exceptions that users can catch."""


class MeshError(ValueError):
    """A mesh, or the file or seeds it comes from, cannot be used."""


class ConvergenceError(RuntimeError):
    """A solve did not reach its tolerance."""
