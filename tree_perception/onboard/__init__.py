"""The onboard job: a front end that answers each scan, and a back end that keeps the map."""
