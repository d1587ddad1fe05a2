"""Thinning advice: which trees to cut, and which of them next."""
