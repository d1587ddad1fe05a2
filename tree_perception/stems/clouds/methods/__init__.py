"""The detectors of the papers. Each turns a plot into candidates, and counts what its steps leave."""
