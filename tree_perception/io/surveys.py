"""Survey files of any format, as clouds in metres about one origin."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from tree_perception.core.errors import InputError
from tree_perception.core.records import Cloud
from tree_perception.io import crs
from tree_perception.io.bags import CLOUD_TYPE, Bag, deserialize, is_bag
from tree_perception.io.clouds import NoPointsError, gather_cloud
from tree_perception.io.formats import PointFile, open_point_file
from tree_perception.io.limits import MAX_HEADER_BYTES
from tree_perception.io.paths import existing, named
from tree_perception.io.riegl import POSE_TOPIC, POSE_TYPE, ScanPositions
from tree_perception.io.survey_folder import Chosen, choose_clouds
from tree_perception.io.text import open_text
from tree_perception.settings.input import InputSettings

MOST_SCAN_POSITIONS = 20  # a bag with more clouds than this is a stream, not one cloud for each scan position


def read_survey(
    paths: Iterable[str | Path], settings: InputSettings | None = None, *, on_disk: bool = False
) -> list[Cloud]:
    """One cloud for each file, and for each scan position in a bag. A folder stands for the clouds in it.

    `on_disk`, the arrays lie in temporary files, and take up memory only where they are read.
    """
    settings, chosen = settings or InputSettings(), _chosen(paths)
    clouds: list[Cloud] = []
    empty: list[NoPointsError] = []
    for path in chosen.files:
        try:
            with named(path):
                for opened in _bag_clouds(path, settings) if is_bag(path) else [_with_prj(open_point_file(path), path)]:
                    cloud = _read_cloud(opened, settings, clouds, on_disk)
                    warnings = tuple(f"{path.name}: {text}" for text in cloud.warnings)
                    clouds.append(replace(cloud, warnings=warnings, file=path.absolute()))
        except NoPointsError as error:
            empty.append(error)
    if not clouds:
        raise next(iter(empty), InputError("no survey file was given"))
    passed_over = (*chosen.warnings, *(f"Passed over {error}." for error in empty))
    return [replace(clouds[0], warnings=(*passed_over, *clouds[0].warnings)), *clouds[1:]]


def survey_files(paths: Iterable[str | Path]) -> list[Path]:
    """The files and bags that `read_survey` reads."""
    return _chosen(paths).files


def _chosen(paths: Iterable[str | Path]) -> Chosen:
    given = map(existing, paths)
    parts = [choose_clouds(path) if path.is_dir() and not is_bag(path) else Chosen([path], []) for path in given]
    return Chosen([file for part in parts for file in part.files], [text for part in parts for text in part.warnings])


def _with_prj(opened: PointFile, path: Path) -> PointFile:
    """A file without a coordinate system may have one beside it, as GIS programs write it."""
    beside = [file for suffix in (".prj", ".PRJ") if (file := path.with_suffix(suffix)).is_file()]
    if opened.reference.crs_wkt or not beside:
        return opened
    try:
        with open_text(beside[0]) as text:
            system = crs.parse_crs(text.read(MAX_HEADER_BYTES).strip())
    except InputError:
        opened.warnings.append(f"{beside[0].name} is unreadable: set input.crs to carry a coordinate system over.")
        return opened
    return replace(opened, reference=_in_system(opened.reference, system))


def _read_cloud(opened: PointFile, settings: InputSettings, earlier: list[Cloud], on_disk: bool) -> Cloud:
    if opened.count == 0:
        raise NoPointsError("its header's point count is zero")
    if (opened.count or 0) > settings.max_points:
        raise InputError(f"it has {opened.count:,} points, over the limit input.max_points of {settings.max_points:,}")
    declared = _with_settings(opened.reference, settings)
    crs_wkt, units = _system_and_units(declared)
    other_wkt = next((cloud.crs_wkt for cloud in earlier if cloud.crs_wkt), None)
    if crs_wkt and other_wkt and not crs.same_place_system(crs_wkt, other_wkt):
        names = " and ".join(crs.parse_crs(wkt).name for wkt in (other_wkt, crs_wkt))
        raise InputError(f"the files' coordinate systems differ ({names}): reproject one to the other's")
    cloud = gather_cloud(opened.blocks, earlier[0].origin if earlier else None, units, on_disk)
    assumed = not declared.level_m and units[0] == 1, not declared.vertical_m and units[1] == 1
    return replace(cloud, crs_wkt=crs_wkt, unit_is_assumed=assumed, warnings=(*opened.warnings, *cloud.warnings))


def _with_settings(declared: crs.Reference, settings: InputSettings) -> crs.Reference:
    """The settings overrule the file."""
    if settings.crs:
        declared = _in_system(declared, crs.parse_crs(settings.crs))
    if settings.unit != "auto":
        metres = crs.METRES_PER_UNIT[settings.unit]
        declared = replace(declared, level_m=metres, vertical_m=metres)
    if settings.z_unit != "auto":
        declared = replace(declared, vertical_m=crs.METRES_PER_UNIT[settings.z_unit], by_column=True)
    return declared


def _system_and_units(declared: crs.Reference) -> tuple[str | None, tuple[float, float]]:
    """The coordinate system, and the metres per unit of x and y, and of z."""
    if declared.by_column:
        units = declared.level_m or 1.0, declared.vertical_m or 1.0
    else:
        level = declared.level_m or declared.vertical_m or 1.0
        units = level, declared.vertical_m or level
    if not declared.crs_wkt:
        return None, units
    crs.require_level_lengths(system := crs.parse_crs(declared.crs_wkt))
    return crs.with_units(system, *units).to_wkt(), units


def _in_system(declared: crs.Reference, system: Any) -> crs.Reference:
    """`system` replaces the file's own, and the units that came with that. A unit that was declared apart stays."""
    level, vertical = crs.units_of(system)
    own_level, own_vertical = declared.level_m, declared.vertical_m
    if declared.crs_wkt:
        own_level, own_vertical = None, None if own_vertical == own_level else own_vertical
    if own_level and not (level and crs.same_unit(level, own_level)):
        level = own_level
    if own_vertical and level and crs.same_unit(level, own_vertical):
        own_vertical = level
    # A heading's unit of x and y that is not the system's does not pass to z.
    apart = declared.by_column and level != crs.units_of(system)[0]
    return crs.Reference(system.to_wkt(), level, vertical or own_vertical, apart)


def _bag_clouds(path: Path, settings: InputSettings) -> Iterator[PointFile]:
    bag = Bag(path)
    topic = bag.choose_topic(settings.topic, (CLOUD_TYPE,))
    warnings = bag.warnings

    def good_clouds() -> Iterator[PointFile]:
        good, faults, positions = 0, [], ScanPositions()
        posed = [other for other in bag.topics if other.type == POSE_TYPE and other.name.split("/")[-1] == POSE_TOPIC]
        for message in bag.messages(topic, *posed):
            try:
                if message.type == POSE_TYPE:
                    positions.add(deserialize(message))
                    continue
                blocks, notes = positions.read(cloud := deserialize(message))
            except InputError as error:
                faults.append(str(error))
                continue
            if cloud.width * cloud.height:
                good += 1
                yield PointFile(blocks, warnings=notes)
        if not good:
            raise InputError(f"no usable cloud on {topic.name}: {next(iter(faults), 'there is not one point')}")
        if faults:
            warnings.append(f"Skipped {len(faults)} of the clouds: {faults[0]}.")

    if (topic.count or 0) > MOST_SCAN_POSITIONS:
        warnings.append(f"Joined {topic.count} clouds as they are. If the sensor moved, use `tree-perception run`.")
        yield PointFile(chain.from_iterable(cloud.blocks for cloud in good_clouds()), warnings=warnings)
    else:  # the last is held back until the bag has been read through, so that it carries every warning
        clouds = good_clouds()
        previous = next(clouds)
        for cloud in clouds:
            yield previous
            previous = cloud
        yield replace(previous, warnings=[*previous.warnings, *warnings])
