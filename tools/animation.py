"""Draw the README's animation: a simulated harvester that cuts each tree as it is advised to.

python tools/animation.py docs/harvest.gif
"""

import sys
from dataclasses import replace

import numpy as np
from PIL import Image

import tree_perception as tp
from tree_perception.core.geometry.poses import inverse
from tree_perception.report.picture import draw_picture
from tree_perception.sim.drive import DRIVES, SimulatedDrive
from tree_perception.sim.motion import Gait

CORNERS = np.array([[-6.0, -11.0], [54.0, 17.0]])
SCANS_PER_FRAME, SCANS_PER_FELLING, FRAME_MS, WIDTH = 15, 10, 170, 840


def frames() -> list[Image.Image]:
    drive = SimulatedDrive(replace(DRIVES["demo"], length_m=36, gait=Gait(0.6)))
    pipeline, pictures = tp.DrivePipeline(tp.load_settings(overrides={"thinning.target_per_ha": 380})), []
    for number, (scan, world_from_sensor) in enumerate(drive.scans(), 1):
        update, grip = pipeline.process(scan), pipeline.guidance().map_from_grip
        if grip is not None and number % SCANS_PER_FELLING == 0:
            place = (world_from_sensor @ inverse(update.map_from_odom @ update.odom_from_sensor) @ grip)[:2, 3]
            tree = int(np.linalg.norm(drive.world.sites() - place, axis=1).argmin())
            drive.motion.felled_at_s.setdefault(tree, (scan.stamp_ns - drive.epoch_ns) / 1e9)
        if number % SCANS_PER_FRAME == 0:
            now = tp.Result("drive", pipeline.trees(), trajectory=pipeline.path(), grids=pipeline.grids())
            picture = draw_picture(now, CORNERS)
            pictures.append(picture.resize((WIDTH, WIDTH * picture.height // picture.width), Image.Resampling.LANCZOS))
    return pictures


if __name__ == "__main__":
    pictures = frames()
    palette = pictures[-1].quantize(48, Image.Quantize.FASTOCTREE)
    first, *rest = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    first.save(sys.argv[1], save_all=True, append_images=rest, duration=[FRAME_MS] * len(rest) + [3000], loop=0)
