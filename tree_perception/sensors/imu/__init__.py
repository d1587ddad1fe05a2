"""An inertial measurement unit: its samples, and the motion that they add up to."""
