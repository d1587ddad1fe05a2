"""The ground surface, and heights above it."""
