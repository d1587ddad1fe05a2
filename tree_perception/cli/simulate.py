"""`tree-perception simulate`: a drive or a survey with exact truth."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tree_perception.core.errors import InputError

if TYPE_CHECKING:
    from tree_perception.settings import Settings
    from tree_perception.sim.scenes import Drive

# Listed here, so that `--help` need not load the simulator.
DRIVES: tuple[str, ...] = ("pine", "spruce", "slope", "harvest", "clearing", "loop", "rows", "long", "demo", "sample")
DRIVES += ("calm", "stumps", "wind", "wild", "thicket", "brush", "felling", "stumps-imu", "two-lidars", "georeferenced")
LIDARS = ("hdl32", "vlp16", "os0", "os1", "xt32", "mid360")
SENSORS = ("imu", "gnss", "wheels", "rear")
PLOTS = ("tls-single", "tls-multi", "saplings", "als", "street", "change")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's own options."""
    scenes = f"a drive ({', '.join(DRIVES)}) or a survey ({', '.join(PLOTS)})"
    parser.add_argument("scene", choices=DRIVES + PLOTS, metavar="SCENE", help=scenes)
    parser.add_argument("--out", metavar="DIR", type=Path, required=True, help="a new folder for the data and `truth`")
    parser.add_argument("--seed", type=int, default=1, help="another seed gives another stand (1)")
    parser.add_argument("--scans", type=int, metavar="N", help="end a drive after this many scans")
    parser.add_argument(
        "--variant",
        metavar="NAME",
        help="record a drive as another driver does (ouster, ...) or with a fault (snow, ...)",
    )
    parser.add_argument("--lidar", choices=LIDARS, help="drive with this lidar, in the scene's field of view")
    parser.add_argument("--beam", choices=("grazing", "mixed"), help="what a beam returns at the edge of a stem")
    parser.add_argument("--add", choices=SENSORS, action="append", help="one more sensor; may be repeated")
    parser.add_argument("--trees", metavar="DIR", type=Path, help="plant the scanned trees of this folder by the trail")


def run(args: argparse.Namespace, settings: "Settings") -> int:
    """Write the scene. Its folder appears only once it is whole."""
    from tempfile import TemporaryDirectory

    out = args.out.expanduser().resolve()
    if not 0 <= args.seed < 100_000 or (args.scans is not None and args.scans < 1):
        raise InputError("--seed must be from 0 to 99999, and --scans at least 1")
    if args.scene in PLOTS and any((args.scans, args.variant, args.lidar, args.beam, args.add, args.trees)):
        raise InputError(f"{args.scene} is a survey, and all options but --seed are for drives")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{args.out} is there already: give a new folder")
    out.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=out.parent, prefix=f".{out.name}.") as staging:
        folder = Path(staging, out.name)
        _write_plot(args, folder) if args.scene in PLOTS else _write_drive(args, folder)
        folder.rename(out)
    print(f"Wrote {', '.join(sorted(str(args.out / path.name) for path in out.iterdir()))}")
    return 0


def _write_plot(args: argparse.Namespace, folder: Path) -> None:
    from tree_perception.sim import plots

    plots.write_plot(plots.PLOTS[args.scene](args.seed), folder)


def _write_drive(args: argparse.Namespace, folder: Path) -> None:
    from tqdm import tqdm

    from tree_perception.sim import drive
    from tree_perception.sim.variants import VARIANTS, write_drive

    if (variant := VARIANTS.get(args.variant or "velodyne")) is None:
        raise InputError(f"there is no variant {args.variant!r}: choose from {', '.join(VARIANTS)}")
    scene = _scene(args)
    if variant.turn is not None and any(getattr(scene, name) for name in SENSORS):
        raise InputError(f"the variant {args.variant} is for a machine with one lidar and no other sensor")
    simulated = drive.SimulatedDrive(scene, args.seed)
    count = min(simulated.count, args.scans or simulated.count)
    sweeps = tqdm(
        simulated.sweeps(count), total=count * (2 if scene.rear else 1), unit=" scans", leave=False, disable=None
    )
    write_drive(simulated, folder, variant, sweeps)


def _scene(args: argparse.Namespace) -> "Drive":
    from dataclasses import replace

    from tree_perception.sim import lidar, rig, scenes

    scene = scenes.DRIVES[args.scene]
    chosen = replace(lidar.LIDARS[args.lidar], fov_deg=scene.lidar.fov_deg) if args.lidar else scene.lidar
    sensors: dict[str, Any] = dict(zip(SENSORS, (rig.Imu(), rig.Gnss(), rig.Wheels(), rig.SecondLidar()), strict=True))
    added = {name: sensors[name] for name in args.add or ()}
    scanned = args.trees and args.trees.expanduser()
    return replace(scene, lidar=replace(chosen, beam=args.beam or chosen.beam), scanned=scanned, **added)
