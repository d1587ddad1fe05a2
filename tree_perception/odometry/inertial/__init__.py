"""Odometry with an IMU, which is used only while it agrees with the lidar."""
