"""ROS 2 and ROS 1 bags, read in the order recorded and without their index, so that a bag cut short still reads."""

from tree_perception.io.bags.bag import Bag, is_bag
from tree_perception.io.bags.storage import BagMessage, Topic

__all__ = ["Bag", "BagMessage", "Topic", "is_bag"]
