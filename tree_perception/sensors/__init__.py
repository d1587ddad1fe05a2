"""What the machine senses with, and what of itself it sees."""
