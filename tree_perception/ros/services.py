"""Trigger services whose work is done on another thread, while the executor goes on."""

from collections.abc import Callable
from concurrent.futures import Future

import rclpy.task
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from std_srvs.srv import Trigger

from tree_perception.core.explaining import explain, traceback_of


def offer(node: Node, name: str, start: Callable[[], Future[str]]) -> None:
    """Offer a service. `start` returns at once, and the answer is sent when its future has a sentence or an error."""

    async def answer(request: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        done: rclpy.task.Future = rclpy.task.Future(executor=node.executor)

        def wake(_: Future[str]) -> None:
            done.set_result(None)
            if (executor := node.executor) is not None:
                executor.wake()

        try:
            work = start()
            work.add_done_callback(wake)
            await done
            response.success, response.message = True, work.result()
            node.get_logger().info(response.message)
        except Exception as error:
            response.success, response.message = False, explain(error)
            node.get_logger().error(f"{name}: {response.message}{traceback_of(error)}")
        return response

    node.create_service(Trigger, name, answer, callback_group=ReentrantCallbackGroup())
