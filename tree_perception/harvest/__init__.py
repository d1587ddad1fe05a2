"""What a forester asks of the map: fellings and stand figures."""
