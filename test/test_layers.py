"""The folders show the design: imports point down, and only `ros` imports ROS."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "tree_perception"
LAYERS = [
    ("ros", "cli", "report", "__init__"),
    ("topics",),
    ("onboard", "survey", "change"),
    ("harvest",),
    ("odometry", "mapping"),
    ("ground", "stems"),
    ("sensors",),
    ("io", "settings", "core", "sim"),
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
ROS_PREFIXES = ("rclpy", "tf2_", "tf_transformations", "launch", "ament_", "rosidl_")
ROS_SUFFIXES = ("_msgs", "_msgs_py", "_srvs", "_interfaces")


def imports():
    """For every import in the package: the part that has it, and the dotted name's parts."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, part, (prefix + alias.name).split(".")) for alias in node.names)


def test_imports_point_down():
    ours = [(path, part, name[1]) for path, part, name in imports() if name[0] == PACKAGE.name and len(name) > 1]
    upward = {(path.name, used) for path, part, used in ours if used != "__version__" and DEPTH[used] < DEPTH[part]}
    assert ours and upward == set()
    assert {part for _, part, used in ours if used == "sim"} <= {"cli", "sim"}


def test_only_the_ros_package_imports_ros():
    users = {part for _, part, name in imports() if name[0].startswith(ROS_PREFIXES) or name[0].endswith(ROS_SUFFIXES)}
    assert users == {"ros"}


def test_odometry_and_mapping_know_nothing_of_each_other():
    ours = {(part, name[1]) for _, part, name in imports() if name[0] == PACKAGE.name and len(name) > 1}
    assert ("onboard", "odometry") in ours and not {("odometry", "mapping"), ("mapping", "odometry")} & ours


def test_no_import_runs_in_a_circle():
    """Imports inside functions and those for type checking count too."""

    def module_of(name):
        """`from a.b import c` names either the module c, or something in b."""
        places = (PACKAGE.parent.joinpath(*parts) for parts in (name, name[:-1]))
        files = (file for place in places for file in (place.with_suffix(".py"), place / "__init__.py"))
        return next(file for file in files if file.exists())

    modules = TopologicalSorter()
    for path, _, name in imports():
        if name[0] == PACKAGE.name and name[-1] != "__version__":
            modules.add(path, module_of(name))
    assert len(list(modules.static_order())) > len(DEPTH)  # a circle raises CycleError, which names its files


def test_the_tests_mirror_the_package():
    tests = PACKAGE.parent / "test"
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert {folder for folder in folders if not (PACKAGE / folder).is_dir()} == set()
    assert {folder.parts[0] for folder in folders if folder.parts} == set(DEPTH) - {"__init__"}
