"""A scene in an Open3D window."""

import os
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from tree_perception.core.errors import InputError
from tree_perception.core.extras import require
from tree_perception.report.scene import Scene

WINDOW = (1280, 860)
STEM_COLOUR = (0.9, 0.25, 0.1)
NO_WINDOW = "no window can be opened: this needs a display with OpenGL. Without one, open report.html"


def require_display() -> None:
    """Raise InputError where there is plainly no screen, before any cloud is read."""
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise InputError(NO_WINDOW)


def show(scene: Scene, picture: Path | None = None) -> None:
    """Until the user closes the window; or only to save one `picture` of it."""
    try:
        open3d = require("open3d", "The viewer")
    except ImportError as error:
        raise InputError(f"Open3D lacks a system library ({error}): install libgl1, libegl1 and libgomp1") from error
    vectors = open3d.utility.Vector3dVector
    cloud = open3d.geometry.PointCloud(vectors(scene.points))
    cloud.colors = vectors(scene.colours)
    triangles = open3d.utility.Vector3iVector(scene.stems.triangles.astype(np.int32))
    stems = open3d.geometry.TriangleMesh(vectors(scene.stems.vertices), triangles)
    stems.compute_vertex_normals().paint_uniform_color(STEM_COLOUR)

    window = open3d.visualization.Visualizer()
    if not window.create_window("tree-perception", *WINDOW):
        raise InputError(NO_WINDOW)
    try:
        for geometry in (cloud, stems):
            if not geometry.is_empty():
                window.add_geometry(geometry)
        window.get_render_option().point_size = 1.0
        camera = window.get_view_control()
        camera.set_front((0.3, -1.0, 0.3))
        camera.set_up((0.0, 0.0, 1.0))
        if picture:
            shot = np.asarray(window.capture_screen_float_buffer(do_render=True))
            Image.fromarray(np.rint(255 * shot).astype(np.uint8)).save(picture, "PNG")
        else:
            window.run()
    finally:
        window.destroy_window()
