"""File formats, to and from plain arrays. Nothing here knows a Mesh or a Solution."""
