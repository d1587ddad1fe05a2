"""The machine's own body and crane, told from what stands around it."""
