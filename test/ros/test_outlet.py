import pytest
from rclpy.serialization import serialize_message

from tree_perception.ros.outlet import ros_class
from tree_perception.topics import types

KINDS = [kind for kind in vars(types).values() if hasattr(kind, "TYPE")]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_our_messages_have_the_fields_and_the_bytes_of_ros_own(kind, as_ros):
    assert list(ros_class(kind).get_fields_and_field_types()) == list(kind.__slots__)
    theirs = types.STORE.deserialize_cdr(serialize_message(as_ros(kind())), kind.TYPE)
    assert types.STORE.serialize_cdr(theirs, kind.TYPE) == types.serialize(kind())
