"""Trees and ground for RViz. A marker costs far more to build than a point, so trees share list markers."""

from collections.abc import Mapping, Sequence

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import BREAST_HEIGHT_M, Mesh, Tree, tree_values
from tree_perception.harvest.moving.watch import MovingThing
from tree_perception.harvest.thinning.records import Target
from tree_perception.topics import messages
from tree_perception.topics.types import ColorRGBA, Duration, Header, Marker, MarkerArray, Vector3

COLOURS = {
    "stems": (0.80, 0.55, 0.25),
    "cut": (0.95, 0.35, 0.85),
    "leave": (0.3, 0.75, 0.35),
    "unmeasured": (0.6, 0.6, 0.6),
    "felled": (0.9, 0.15, 0.15),
    "removed": (0.9, 0.15, 0.15),
    "fallen": (0.95, 0.6, 0.1),
    "moving": (1.0, 0.85, 0.0),
    "first_target": (1.0, 0.2, 0.2),
    "targets": (1.0, 0.6, 0.9),
    "boundary": (1.0, 0.55, 0.0),
    "road": (0.4, 0.7, 1.0),
    "keep": (0.2, 0.9, 0.5),
    "no_go": (0.9, 0.15, 0.15),
    "labels": (1.0, 1.0, 1.0),
    "ground": (0.35, 0.45, 0.25),
}
UNMEASURED_DIAMETER_M, UNMEASURED_HEIGHT_M, STUMP_HEIGHT_M = 0.1, 4.0, 0.3
LABEL_HEIGHT_M, LABEL_SIZE_M = 2.5, 0.35
LEAST_BOX_M = 0.5
WAY_IN_M, FALL_M = 1.5, 4.0  # as they are drawn
MOST_LABELS = 100
MOST_TRIANGLES = 4000


def tree_markers(
    stamp: Header, trees: Sequence[Tree], near: Floats | None = None, most_labels: int = MOST_LABELS
) -> MarkerArray:
    """The whole picture: each stem as wide as its DBH and as tall as it was seen, and labels nearest to `near`."""
    places, dbh_m = tree_values(trees, "x", "y", "z"), tree_values(trees, "dbh_m")[:, 0]
    kinds = np.array([_kind(tree) for tree in trees])
    axes = _axes(trees, places)
    # A list marker has one width, so there is one for each centimetre class.
    classes_cm = np.maximum(np.round(100 * np.where(np.isnan(dbh_m), UNMEASURED_DIAMETER_M, dbh_m)), 1).astype(int)
    markers = [Marker(header=stamp, action=Marker.DELETEALL)]
    for kind, class_cm in sorted(set(zip(kinds.tolist(), classes_cm.tolist(), strict=True))):
        ends = messages.points(axes[(kinds == kind) & (classes_cm == class_cm)].reshape(-1, 3))
        markers.append(_marker(stamp, kind, 2 * class_cm, Marker.LINE_LIST, class_cm / 100, points=ends))
        # A line has no width from above.
        markers.append(_marker(stamp, kind, 2 * class_cm + 1, Marker.SPHERE_LIST, class_cm / 100, points=ends[1::2]))
    distances_m = np.linalg.norm(places[:, :2] - (0 if near is None else near[:2]), axis=1)
    markers += [_label(stamp, trees[row]) for row in np.argsort(distances_m)[:most_labels]]
    return MarkerArray(markers=markers)


def ground_marker(stamp: Header, mesh: Mesh | None, near: Floats) -> Marker:
    """The triangles of the ground that are nearest to `near`."""
    if mesh is None:
        return Marker(header=stamp, ns="ground", action=Marker.DELETE)
    distances_m = np.linalg.norm(mesh.vertices[mesh.triangles[:, 0], :2] - near[:2], axis=1)
    used, corners = np.unique(mesh.triangles[np.argsort(distances_m)[:MOST_TRIANGLES]].ravel(), return_inverse=True)
    vertices = messages.points(mesh.vertices[used])
    return _marker(stamp, "ground", 0, Marker.TRIANGLE_LIST, 1.0, points=[vertices[i] for i in corners.tolist()])


def moving_markers(stamp: Header, things: Sequence[MovingThing]) -> MarkerArray:
    """A box for each thing, and a line to where it will be in a second. They go by themselves if scans stop."""
    markers, lifetime = [Marker(header=stamp, action=Marker.DELETEALL)], Duration(sec=1)
    for thing in things:
        box = _marker(stamp, "moving", 2 * thing.id, Marker.CUBE, 1.0, lifetime=lifetime)
        box.pose.position = messages.points(thing.centre[None])[0]
        box.scale = messages.vector(np.maximum(thing.size, LEAST_BOX_M))
        way = messages.points(np.array([thing.centre, thing.centre + thing.velocity]))
        markers += [
            box,
            _marker(stamp, "moving", 2 * thing.id + 1, Marker.LINE_LIST, 0.1, points=way, lifetime=lifetime),
        ]
    return MarkerArray(markers=markers)


def target_markers(stamp: Header, targets: Sequence[Target]) -> MarkerArray:
    """A ball at each grip, with a short line for the way in and a long one for the fall. They go if scans stop."""
    markers, lifetime = [Marker(header=stamp, action=Marker.DELETEALL)], Duration(sec=1)
    for kind, group in (("first_target", targets[:1]), ("targets", targets[1:])):
        if not group:
            continue
        grips = np.array([target.map_from_grip[:3, 3] for target in group])
        azimuths = np.radians([(target.approach_azimuth_deg, target.fall_azimuth_deg) for target in group]).T
        way_in, fall = np.stack([np.cos(azimuths), np.sin(azimuths), np.zeros_like(azimuths)], axis=-1)
        lines = np.stack([grips - WAY_IN_M * way_in, grips, grips, grips + FALL_M * fall], axis=1).reshape(-1, 3)
        markers += [
            _marker(stamp, kind, 0, Marker.SPHERE_LIST, 0.7, points=messages.points(grips), lifetime=lifetime),
            _marker(stamp, kind, 1, Marker.LINE_LIST, 0.1, points=messages.points(lines), lifetime=lifetime),
        ]
    return MarkerArray(markers=markers)


def site_markers(stamp: Header, lines: Mapping[str, list[Floats]]) -> MarkerArray:
    """The site's outlines and roads (n, 2) by kind, at the height of the map's origin."""
    markers = [Marker(header=stamp, action=Marker.DELETEALL)]
    for kind, group in lines.items():
        if group:
            ends = np.vstack([np.repeat(line, 2, axis=0)[1:-1] for line in group])
            points = messages.points(np.pad(ends, ((0, 0), (0, 1))))
            markers.append(_marker(stamp, kind, 0, Marker.LINE_LIST, 0.2, points=points))
    return MarkerArray(markers=markers)


def _kind(tree: Tree) -> str:
    standing = tree.advice or ("unmeasured" if tree.dbh_m is None else "stems")
    return tree.fate or ("felled" if tree.state == "felled" else standing)


def _axes(trees: Sequence[Tree], places: Floats) -> Floats:
    """(n, 2, 3): the foot and the top of each stem."""
    lean, azimuth = np.radians(np.nan_to_num(tree_values(trees, "lean_deg", "lean_azimuth_deg"))).T
    rise = np.c_[np.tan(lean) * np.cos(azimuth), np.tan(lean) * np.sin(azimuth), np.ones(len(trees))]
    heights_m = np.reshape([(0, _drawn_height_m(tree)) for tree in trees], (-1, 2, 1))
    return places[:, None] + rise[:, None] * (heights_m - BREAST_HEIGHT_M)


def _drawn_height_m(tree: Tree) -> float:
    if _kind(tree) == "felled":
        return STUMP_HEIGHT_M
    return tree.height_m or max(UNMEASURED_HEIGHT_M, tree.curve[-1].height_m if tree.curve else 0)


def _label(stamp: Header, tree: Tree) -> Marker:
    # No spaces: RViz draws them far too wide.
    lines = [f"#{tree.id}", "" if tree.dbh_m is None else f"{100 * tree.dbh_m:.0f}cm"]
    lines.append(_kind(tree) if tree.state == "felled" or tree.advice == "cut" else "")
    label = _marker(
        stamp, "labels", tree.id, Marker.TEXT_VIEW_FACING, LABEL_SIZE_M, text="\n".join(filter(None, lines))
    )
    label.pose.position = messages.points(np.array([[tree.x, tree.y, tree.z + LABEL_HEIGHT_M - BREAST_HEIGHT_M]]))[0]
    return label


def _marker(stamp: Header, kind: str, number: int, shape: int, size_m: float, **content: object) -> Marker:
    # RViz warns about the parts of a scale that a shape does not use.
    x, y, z = {Marker.LINE_LIST: (1, 0, 0), Marker.TEXT_VIEW_FACING: (0, 0, 1)}.get(shape, (1, 1, 1))
    red, green, blue = COLOURS[kind]
    scale, colour = Vector3(x=x * size_m, y=y * size_m, z=z * size_m), ColorRGBA(r=red, g=green, b=blue, a=1.0)
    return Marker(header=stamp, ns=kind, id=int(number), type=shape, scale=scale, color=colour, **content)
