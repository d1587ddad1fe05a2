"""The lidar's mount on the chassis, from a recording's /tf."""

from tree_perception.core.errors import InputError
from tree_perception.core.readings import Reading
from tree_perception.core.records import Scan
from tree_perception.io.bags import BagMessage, deserialize
from tree_perception.onboard.pipeline import DrivePipeline
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.sensors.rig.mounts import mount_from_numbers
from tree_perception.topics.frame_tree import FrameTree
from tree_perception.topics.transforms import Transforms


class RecordedMount:
    """Feed it in place of the pipeline. It places the chassis, `node.base_frame`, at each scan as the node does."""

    def __init__(self, pipeline: DrivePipeline) -> None:
        self._pipeline, self._settings = pipeline, pipeline.settings.node
        self._transforms = Transforms(self._settings, FrameTree(), lambda: 0.0, wait_s=0.0)
        self._missed, self._first_fault = 0, ""

    def add(self, reading: Reading) -> None:
        """As `DrivePipeline.add`."""
        self._pipeline.add(reading)

    def add_transforms(self, message: BagMessage) -> None:
        """Take a message of /tf or /tf_static."""
        self._transforms.receive(deserialize(message), message.topic.endswith("tf_static"))

    def process(self, scan: Scan) -> PoseUpdate:
        """As `DrivePipeline.process`."""
        update, frame = self._pipeline.track(scan), scan.frame_id.lstrip("/")
        if update.odom_from_sensor is not None and not scan.lidar and frame != self._settings.base_frame:
            self._place_chassis(update, frame)
        self._pipeline.update_map()
        return update

    @property
    def warnings(self) -> list[str]:
        """For the result."""
        return [f"The chassis was not placed at {self._missed:,} scans. {self._first_fault}"] if self._missed else []

    def _place_chassis(self, update: PoseUpdate, frame: str) -> None:
        self._transforms.note_scan(update.stamp_ns)
        try:
            if self._settings.mount:
                mount = mount_from_numbers(self._settings.mount)
            else:
                mount = self._transforms.near(self._settings.base_frame, frame, update.stamp_ns)
        except InputError as error:
            self._missed, self._first_fault = self._missed + 1, self._first_fault or str(error)
            return
        self._pipeline.place_chassis(mount if update.cloud_from_sensor is None else mount @ update.cloud_from_sensor)
