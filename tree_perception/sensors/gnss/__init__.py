"""A GNSS receiver: what its fixes say about the place of a map on the Earth."""
