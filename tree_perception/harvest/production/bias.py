"""Taking off the bias that the harvester's head has shown in the lidar's diameters."""

from dataclasses import replace

from tree_perception.core.records import Tree

_THINNEST_M = 0.01


def without_bias(tree: Tree, bias_m: float) -> Tree:
    """The DBH and each section thinner by `bias_m`, and the volume in step with the basal area."""
    if tree.dbh_m is None:
        return tree
    dbh_m = max(tree.dbh_m - bias_m, _THINNEST_M)
    shrink = (dbh_m / tree.dbh_m) ** 2
    return replace(
        tree,
        dbh_m=dbh_m,
        volume_m3=tree.volume_m3 and tree.volume_m3 * shrink,
        volume_extrapolated_m3=tree.volume_extrapolated_m3 and tree.volume_extrapolated_m3 * shrink,
        curve=tuple(replace(part, diameter_m=max(part.diameter_m - bias_m, _THINNEST_M)) for part in tree.curve),
    )
