"""Lidar perception for forest harvesters and forest surveys."""

__version__ = "0.1.0"
