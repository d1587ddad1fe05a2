"""Stems followed from sweep to sweep, on board."""
