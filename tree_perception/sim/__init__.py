"""Simulated drives and surveys, and scoring against their truth.

    drive = SimulatedDrive(Drive(length_m=5, lidar=Lidar(beams=16, firings=900), margin_m=25), seed=1)
    for scan, world_from_sensor in drive.scans():
        ...
    figures = score(drive.truth(), result)

    survey = SimulatedSurvey(half_m=8)
    cloud = survey.tripod([(0, 0), (4, 4)], step_deg=0.3)
    figures = score(survey.truth(), result)

`docs/simulator.md` lists what a drive can have, and what no simulated forest has.
"""
