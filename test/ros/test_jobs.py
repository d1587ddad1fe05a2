import json
import sys

import pytest

from tree_perception.core.errors import InputError
from tree_perception.core.explaining import JobFailure, explain, traceback_of
from tree_perception.ros.jobs import Jobs


def test_a_job_that_dies_is_an_error_for_its_caller():
    with pytest.raises(InputError, match="ended with status 1"):
        Jobs().run(sys.exit)


def test_no_job_starts_once_the_node_is_stopping():
    (jobs := Jobs()).close()
    with pytest.raises(InputError, match="stopping"):
        jobs.run(print)


def test_an_unexpected_error_brings_its_traceback_from_the_jobs_process():
    with pytest.raises(JobFailure) as caught:
        Jobs().run(json.loads)
    assert explain(caught.value).startswith("TypeError: the JSON object must be") and "\n" not in explain(caught.value)
    assert "in loads" in traceback_of(caught.value)
