"""Trees that show only as crowns, as in most flights."""
