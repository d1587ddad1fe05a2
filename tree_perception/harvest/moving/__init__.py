"""People and vehicles that move near the machine. An aid to the operator, and no safety function."""
