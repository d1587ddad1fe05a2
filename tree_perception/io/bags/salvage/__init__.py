"""Walks through a bag's file from its start, without the index that a power cut leaves unwritten.

Each module has `messages(path, on_damage)`, which gives every message that is whole, in the order written.
"""
