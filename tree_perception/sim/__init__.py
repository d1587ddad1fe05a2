"""Simulated drives and surveys, and scoring against their truth."""
