"""Survey files of any format, as clouds in metres about one origin."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.io import crs
from tree_perception.io.bags import CLOUD_TYPE, Bag, deserialize, is_bag
from tree_perception.io.clouds import gather_cloud
from tree_perception.io.columns import Columns, in_blocks
from tree_perception.io.formats import FORMAT_OF_SUFFIX, PointFile, open_point_file
from tree_perception.io.paths import existing, files_in, named
from tree_perception.io.pointcloud2 import survey_columns
from tree_perception.settings.input import InputSettings

MOST_SCAN_POSITIONS = 20  # a bag with more clouds than this is a stream, not one cloud for each scan position


def read_survey(paths: Iterable[str | Path], settings: InputSettings | None = None) -> list[Cloud]:
    """One cloud for each file, and for each scan position in a bag. A folder stands for the clouds in it."""
    settings = settings or InputSettings()
    clouds: list[Cloud] = []
    for path in survey_files(paths):
        with named(path):
            for opened in _bag_clouds(path, settings) if is_bag(path) else [open_point_file(path)]:
                cloud = _read_cloud(opened, settings, clouds)
                warnings = tuple(f"{path.name}: {text}" for text in cloud.warnings)
                clouds.append(replace(cloud, warnings=warnings, file=path.absolute()))
    if not clouds:
        raise InputError("no survey file was given")
    return clouds


def survey_files(paths: Iterable[str | Path]) -> list[Path]:
    """The files and bags that `read_survey` reads."""
    return [file for given in paths for file in _survey_files(existing(given))]


def _survey_files(path: Path) -> list[Path]:
    if path.is_file() or is_bag(path) or not path.is_dir():
        return [path]
    files = files_in(path, tuple(suffix for suffix, name in FORMAT_OF_SUFFIX.items() if name != "text"))
    if not (files := files or files_in(path, tuple(FORMAT_OF_SUFFIX))):
        raise InputError(f"{path}: the folder is not a bag, and has no clouds ({', '.join(FORMAT_OF_SUFFIX)})")
    return files


def _read_cloud(opened: PointFile, settings: InputSettings, earlier: list[Cloud]) -> Cloud:
    if (opened.count or 0) > settings.max_points:
        raise InputError(f"it has {opened.count:,} points, over the limit input.max_points of {settings.max_points:,}")
    crs_wkt, units = _reference(opened, settings)
    other_wkt = next((cloud.crs_wkt for cloud in earlier if cloud.crs_wkt), None)
    if crs_wkt and other_wkt and not crs.same_place_system(crs_wkt, other_wkt):
        names = " and ".join(crs.parse_crs(wkt).name for wkt in (other_wkt, crs_wkt))
        raise InputError(f"the files' coordinate systems differ ({names}): reproject one to the other's")
    cloud = gather_cloud(opened.blocks, earlier[0].origin if earlier else None, units)
    return replace(cloud, crs_wkt=crs_wkt, warnings=(*opened.warnings, *cloud.warnings))


def _reference(opened: PointFile, settings: InputSettings) -> tuple[str | None, tuple[float, float]]:
    """The coordinate system and the metres per unit. The settings overrule the file."""
    crs_wkt, units = opened.crs_wkt, opened.metres_per_unit
    if settings.crs or crs_wkt:
        system = crs.parse_crs(settings.crs or crs_wkt or "")
        crs.require_level_lengths(system)
        if settings.crs:
            level, vertical = crs.units_of(system)
            crs_wkt, units = system.to_wkt(), (level or 1.0, vertical or level or 1.0)
    if settings.unit != "auto":
        units = (crs.METRES_PER_UNIT[settings.unit],) * 2
    return crs_wkt, units or (1.0, 1.0)


def _bag_clouds(path: Path, settings: InputSettings) -> Iterator[PointFile]:
    bag = Bag(path)
    topic = bag.choose_topic(settings.topic, (CLOUD_TYPE,))
    warnings = bag.warnings

    def good_clouds() -> Iterator[Columns]:
        good, faults = 0, []
        for message in bag.messages(topic):
            try:
                columns = survey_columns(deserialize(message))
            except InputError as error:
                faults.append(str(error))
                continue
            if columns["x"].size:
                good += 1
                yield columns
        if not good:
            raise InputError(f"no usable cloud on {topic.name}: {next(iter(faults), 'there is not one point')}")
        if faults:
            warnings.append(f"Skipped {len(faults)} of the clouds: {faults[0]}.")

    if (topic.count or 0) > MOST_SCAN_POSITIONS:
        warnings.append(f"Joined {topic.count} clouds as they are. If the sensor moved, use `tree-perception run`.")
        yield PointFile(chain.from_iterable(map(in_blocks, good_clouds())), warnings=warnings)
    else:  # the last is held back until the bag has been read through, so that it carries every warning
        clouds = good_clouds()
        previous = next(clouds)
        for columns in clouds:
            yield PointFile(in_blocks(previous))
            previous = columns
        yield PointFile(in_blocks(previous), warnings=warnings)
