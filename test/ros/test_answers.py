import os
import subprocess
import sys
import time
import warnings

import pytest
from std_srvs.srv import Trigger

from tree_perception.ros.answers import DROPPED, Answers
from tree_perception.ros.transport import CURRENT, UNTIL_JAZZY

from .conftest import PATIENCE_S

# No service's answers can match this reader, so to the service its owner stays undiscovered.
DEAF_PROFILE = """<profiles xmlns="http://www.eprosima.com">
<subscriber profile_name="client"><qos><ownership><kind>EXCLUSIVE</kind></ownership></qos></subscriber>
</profiles>"""
CALLER = """
import time, rclpy
from std_srvs.srv import Trigger
rclpy.init()
client = rclpy.create_node("deaf").create_client(Trigger, "/unheard")
while rclpy.ok():
    client.call_async(Trigger.Request())
    time.sleep(0.5)
"""


def spin_until(ros, answers, condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        answers.tend()
        ros.executor.spin_once(0.02)


def test_a_dropped_answer_is_sent_again_and_the_work_is_done_once(ros):
    served, drops = [], [True, True]

    def serve(request, response):
        served.append(request)
        return Trigger.Response(message="done")

    answers = Answers(ros.node, pauses_s=(0.0,) * 50)
    service = ros.node.create_service(Trigger, "/late", serve)
    send = service.send_response

    def drop_twice(*answer):
        if drops and drops.pop():
            warnings.warn(f"{DROPPED} (timeout)", RuntimeWarning, stacklevel=1)
        else:
            send(*answer)

    service.send_response = drop_twice
    client = ros.node.create_client(Trigger, "/late")
    spin_until(ros, answers, client.service_is_ready)
    answer = client.call_async(Trigger.Request())
    spin_until(ros, answers, answer.done)
    assert answer.result().message == "done" and len(served) == 1 and not drops


@pytest.mark.skipif("fastrtps" not in os.environ.get("RMW_IMPLEMENTATION", "fastrtps"), reason="a trait of Fast DDS")
def test_a_caller_that_is_never_found_is_given_up_with_a_warning(ros, tmp_path, capfd):
    (profile := tmp_path / "deaf.xml").write_text(DEAF_PROFILE)
    answers, said = Answers(ros.node, pauses_s=(0.0, 0.0)), []
    ros.node.create_service(Trigger, "/unheard", lambda request, response: response)
    environment = os.environ | {CURRENT: str(profile), UNTIL_JAZZY: str(profile)}
    with subprocess.Popen([sys.executable, "-c", CALLER], env=environment) as caller:
        try:
            spin_until(ros, answers, lambda: said.append(capfd.readouterr().err) or "no answer" in said[-1])
        finally:
            caller.terminate()
    assert "The caller of /unheard got no answer" in said[-1]
