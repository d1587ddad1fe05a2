"""Sizes beyond which input is refused. Each is well above what a real sensor or survey gives."""

MAX_SCAN_POINTS = 10_000_000  # a 128-beam sensor with two returns gives half a million
MAX_RECORD_BYTES = 2**30  # one message or chunk of a bag; a static Riegl scan is up to 360 MB
MAX_HEADER_BYTES = 2**20  # of a PCD or PLY file, and a whole settings file
MAX_TABLE_BYTES = 2**28  # of a tree list or a path, which is held in memory as text
MAX_RANGE_M = 10_000.0  # a return further from the sensor is a driver's mark for "none"
MAX_SURVEY_RADIUS_M = 60_000.0  # beyond this, float32 about the survey's origin steps by more than 4 mm
BLOCK_POINTS = 500_000  # surveys are read in blocks, so that only float32 copies of whole clouds are held
