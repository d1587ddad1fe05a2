"""What a drive is made of, and the drives that have names."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from tree_perception.sim.lidar import LIDARS, Lidar
from tree_perception.sim.motion import Gait
from tree_perception.sim.rig import Gnss, Imu, SecondLidar, Wheels
from tree_perception.sim.site import Puddles
from tree_perception.sim.world import Stand


@dataclass(frozen=True)
class Drive:
    """What to simulate. The trail winds along the x axis from near the origin, unless it is closed or given."""

    stand: Stand = field(default_factory=Stand)
    length_m: float = 15
    gait: Gait = field(default_factory=Gait)
    lidar: Lidar = field(default_factory=Lidar)
    laps: int = 0  # above zero: round a circle so many times, each about `length_m` long
    waypoints: tuple[tuple[float, float], ...] = ()  # a trail through these, whatever `length_m` says
    margin_m: float = 60  # how far the stand reaches beyond the trail; a small one is quick to grow
    wind_m: float = 0  # how far a tall tree sways at 10 m
    scanned: Path | None = None  # a folder of scanned trees, which replace those near the trail
    falling: bool = False  # the crane grips each felled tree, which falls and becomes logs; else it just vanishes
    walker: bool = False
    puddles: Puddles | None = None
    imu: Imu | None = None
    gnss: Gnss | None = None
    wheels: Wheels | None = None
    rear: SecondLidar | None = None


_FORWARD = Lidar(fov_deg=180)
_LOOP = Drive(Stand(spruce_share=0.3), 220, Gait(1.5, sway_deg=0.7), _FORWARD, laps=1)
_SITE = Drive(
    Stand(800, (0.22, 0.06), 0.3, 400, 300, 100),
    22,
    Gait(1.1, sway_deg=0.6, shake=0.3),
    replace(LIDARS["hdl32"], fov_deg=200),
    margin_m=50,
)
_STUMPS, _NARROW = replace(_SITE.gait, shake=1), replace(LIDARS["vlp16"], fov_deg=150)
DRIVES = {
    "pine": Drive(Stand(), 15, Gait(0.25), _FORWARD),
    "spruce": Drive(Stand(1400, (0.18, 0.05), 0.8, 800, 600), 40, Gait(sway_deg=0.7)),
    "slope": Drive(
        Stand(slope_deg=20, relief_m=1.0, rocks_per_ha=300, lean_deg=3, spruce_share=0.4),
        40,
        Gait(pitch_deg=15, sway_deg=1.2),
    ),
    "harvest": Drive(Stand(900, (0.22, 0.05), 0.3, 300, 300), 24, Gait(0.8, fellings=6), _FORWARD),
    "clearing": Drive(Stand(clearing_x_m=(15, 75)), 95, Gait(1.5, sway_deg=0.7), _FORWARD),
    "loop": _LOOP,
    "rows": Drive(Stand(dbh_m=(0.22, 0.02), spruce_share=0, row_spacing_m=3), 40, Gait(), _FORWARD),
    "long": replace(_LOOP, length_m=2200, laps=0),
    "demo": Drive(Stand(spruce_share=0.2), 30, Gait(), _FORWARD, margin_m=40),
    "sample": Drive(Stand(), 3.2, Gait(), Lidar(firings=900, fov_deg=180, max_range_m=30), margin_m=30),
    "calm": _SITE,
    "stumps": replace(_SITE, gait=_STUMPS),
    "wind": replace(_SITE, wind_m=0.15),
    "wild": replace(_SITE, stand=replace(_SITE.stand, wild=True, shared_lean_deg=2.5)),
    "thicket": replace(_SITE, stand=Stand(1800, (0.15, 0.04), 0.7, 4000, 1500, 100, lean_deg=3)),
    "brush": replace(
        _SITE,
        stand=Stand(300, (0.22, 0.06), 0, 0, 600, crooked_per_ha=1500),
        lidar=replace(LIDARS["os0"], beams=128, range_step_m=0.1),
    ),
    "felling": replace(_SITE, length_m=12, gait=Gait(0.8, 0, 0.6, fellings=4, shake=0.3), falling=True, walker=True),
    "stumps-imu": replace(_SITE, gait=_STUMPS, imu=Imu()),
    "two-lidars": replace(_SITE, lidar=_NARROW, rear=SecondLidar()),
    "georeferenced": replace(
        _SITE, length_m=160, gait=replace(_SITE.gait, speed_m_s=2), lidar=_NARROW, laps=1, imu=Imu(), gnss=Gnss()
    ),
}
