import sys

import pytest

from tree_perception.core.errors import InputError
from tree_perception.ros.jobs import Jobs


def test_a_job_that_dies_is_an_error_for_its_caller():
    with pytest.raises(InputError, match="ended with status 1"):
        Jobs().run(sys.exit)


def test_no_job_starts_once_the_node_is_stopping():
    (jobs := Jobs()).close()
    with pytest.raises(InputError, match="stopping"):
        jobs.run(print)
