"""Saved maps and tree lists made into one map: read as parts, placed by evidence, and paired tree by tree."""
