"""The jobs from end to end: a drive scan by scan, a survey cloud by cloud."""
