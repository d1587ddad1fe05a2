"""Stem detectors, and the measurement that they share."""
