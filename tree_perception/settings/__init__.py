"""One typed tree of settings, for the nodes, the command line and the Python API."""

from tree_perception.settings.base import Section
from tree_perception.settings.change import ChangeSettings
from tree_perception.settings.drive import MachineSettings, MapSettings, RldSettings, TrackingSettings
from tree_perception.settings.ground import GroundSettings
from tree_perception.settings.harvest import MovingSettings, ThinningSettings
from tree_perception.settings.input import InputSettings
from tree_perception.settings.node import NodeSettings
from tree_perception.settings.sensors import SensorSettings
from tree_perception.settings.survey import SurveySettings
from tree_perception.settings.tiles import TileSettings


class Settings(Section):
    """Every setting. A key is the path of field names, joined by dots: `map.file`."""

    input: InputSettings = InputSettings()
    sensors: SensorSettings = SensorSettings()
    ground: GroundSettings = GroundSettings()
    rld: RldSettings = RldSettings()
    tracking: TrackingSettings = TrackingSettings()
    machine: MachineSettings = MachineSettings()
    map: MapSettings = MapSettings()
    thinning: ThinningSettings = ThinningSettings()
    moving: MovingSettings = MovingSettings()
    survey: SurveySettings = SurveySettings()
    change: ChangeSettings = ChangeSettings()
    tiles: TileSettings = TileSettings()
    node: NodeSettings = NodeSettings()
