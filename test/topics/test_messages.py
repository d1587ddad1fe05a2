from tree_perception.core.records import Tree
from tree_perception.topics import messages


def test_a_trees_place_on_earth_keeps_its_centimetres(records):
    tree = Tree(3, 1.0, 2.0, 1.3, 0.25, latitude=63.12345678, longitude=27.87654321)
    [row] = records(messages.tree_cloud(messages.header(0, "map"), [tree]))
    assert (row["id"], row["dbh_m"], row["latitude"], row["longitude"]) == (3, 0.25, tree.latitude, tree.longitude)
