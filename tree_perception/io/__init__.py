"""Readers and writers of files and bags."""
