"""One typed tree of settings, for the nodes, the command line and the Python API."""

from tree_perception.settings.base import Section
from tree_perception.settings.change import ChangeSettings
from tree_perception.settings.drive import MachineSettings, MapSettings, RldSettings, TrackingSettings
from tree_perception.settings.ground import GroundSettings
from tree_perception.settings.harvest import MovingSettings, SiteSettings, ThinningSettings
from tree_perception.settings.input import InputSettings
from tree_perception.settings.inventory import InventorySettings
from tree_perception.settings.node import NodeSettings
from tree_perception.settings.sensors import SensorSettings
from tree_perception.settings.survey import SurveySettings
from tree_perception.settings.tiles import TileSettings


class Settings(Section):
    """Every setting. A key is the path of field names, joined by dots: `map.file`."""

    input: InputSettings = InputSettings.model_construct()
    sensors: SensorSettings = SensorSettings.model_construct()
    ground: GroundSettings = GroundSettings.model_construct()
    rld: RldSettings = RldSettings.model_construct()
    tracking: TrackingSettings = TrackingSettings.model_construct()
    machine: MachineSettings = MachineSettings.model_construct()
    map: MapSettings = MapSettings.model_construct()
    thinning: ThinningSettings = ThinningSettings.model_construct()
    site: SiteSettings = SiteSettings.model_construct()
    moving: MovingSettings = MovingSettings.model_construct()
    survey: SurveySettings = SurveySettings.model_construct()
    change: ChangeSettings = ChangeSettings.model_construct()
    inventory: InventorySettings = InventorySettings.model_construct()
    tiles: TileSettings = TileSettings.model_construct()
    node: NodeSettings = NodeSettings.model_construct()
