"""What the nodes publish, when, and how each message is filled. It needs no ROS, so `run --record` shares it."""
