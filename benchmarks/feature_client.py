"""The survey node's client in `features.py`. It ends when the node has answered.

python benchmarks/feature_client.py CLOUD      sends it, and waits for its trees
python benchmarks/feature_client.py            calls ~/change
"""

import sys

import rclpy
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from tree_perception import read_survey
from tree_perception.topics import messages
from tree_perception.topics.types import serialize


def detect(client: Node, path: str) -> None:
    answers: list[PointCloud2] = []
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    client.create_subscription(PointCloud2, "/tree_survey/trees", answers.append, latched)
    scanner = client.create_publisher(PointCloud2, "/pointcloud", 1)
    while not scanner.get_subscription_count():
        rclpy.spin_once(client, timeout_sec=0.2)
    scanner.publish(serialize(messages.cloud(messages.header(0, "map"), read_survey([path])[0].points)))
    while not answers:
        rclpy.spin_once(client)


def change(client: Node) -> None:
    service = client.create_client(Trigger, "/tree_survey/change")
    service.wait_for_service()
    rclpy.spin_until_future_complete(client, answer := service.call_async(Trigger.Request()))
    if not answer.result().success:
        sys.exit(answer.result().message)


def main() -> None:
    rclpy.init()
    client = rclpy.create_node("feature_client")
    if len(sys.argv) > 1:
        detect(client, sys.argv[1])
    else:
        change(client)


if __name__ == "__main__":
    main()
