"""ROS 2 and ROS 1 bags, read through `rosbags` and `mcap`. What they refuse, such as a bag cut short, is salvaged."""

from tree_perception.io.bags.bag import Bag, is_bag
from tree_perception.io.bags.messages import CLOUD_TYPE, deserialize
from tree_perception.io.bags.records import BagMessage, Topic

__all__ = ["CLOUD_TYPE", "Bag", "BagMessage", "Topic", "deserialize", "is_bag"]
