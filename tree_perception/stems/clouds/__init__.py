"""Stems in the whole cloud of a survey: the detectors, and the measurement that they share."""
