"""Records, geometry and compiling: what every other part is built from."""
