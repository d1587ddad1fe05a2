"""Trees removed between two surveys."""
