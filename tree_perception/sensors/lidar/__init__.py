"""A lidar's messages, packets and files as timed, deskewed sweeps."""
