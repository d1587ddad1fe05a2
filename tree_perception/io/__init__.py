"""Readers and writers, and the records that they exchange."""
