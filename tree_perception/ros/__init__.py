"""The ROS 2 nodes: messages in, messages out. No other package imports ROS."""

# First, so that a machine without ROS is told of that, rather than of one message package.
import rclpy  # noqa: F401
