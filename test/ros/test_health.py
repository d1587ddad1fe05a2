from tree_perception.core.errors import InputError
from tree_perception.ros.outlet import NodeOutlet
from tree_perception.topics.health import ERROR, Health


def test_an_unexpected_error_is_logged_once_with_its_traceback(ros, capfd):
    def broken_step():
        raise KeyError("stem")

    def refusing_step():
        raise InputError("no room")

    health = Health(NodeOutlet(ros.node), 1.0)
    for step in (refusing_step, broken_step, broken_step):
        try:
            step()
        except Exception as error:
            health.fault("internal", ERROR, f"A step failed: {error}")
    log = capfd.readouterr().err
    assert "no room" in log and log.count("Traceback") == log.count("in broken_step") == 1
