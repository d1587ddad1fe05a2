import numpy as np
import pytest

from tree_perception.core.geometry.poses import apply, inverse, rotation_from_vector, transform
from tree_perception.mapping.pose_graph import FIRM_LINK, SAVED, Edge, PoseGraph


def test_a_loop_spreads_its_drift_over_the_drive():
    angles = np.linspace(0, 2 * np.pi, 41)
    true = 30 * np.c_[np.sin(angles), 1 - np.cos(angles), 0 * angles]
    graph, odom_from_world = PoseGraph(), np.eye(4)
    for k, place in enumerate(true):
        turn = rotation_from_vector(np.array([0, 0, 0.001 * (k > 0)]))
        odom_from_world = odom_from_world @ transform(turn, place - turn @ place + (0, 0, 0.01 * (k > 0)))
        graph.add_node(apply(odom_from_world, place), FIRM_LINK if k else None)
    assert np.linalg.norm(graph.places[1:] - true, axis=1).max() > 1
    graph.add(Edge(graph.latest, 1, inverse(odom_from_world), graph.places[-1], FIRM_LINK / 10, True))
    graph.optimise(fixed=1)
    placed = np.array([graph.to_map(node, graph.places[node]) for node in range(1, 42)])
    assert np.linalg.norm(placed - true, axis=1).max() < 0.2
    assert placed[-1] == pytest.approx(true[-1], abs=0.005)


def test_a_graph_that_is_given_another_frame_stays_there_with_its_ties():
    graph, moved = PoseGraph(), transform(rotation_from_vector(np.array([0, 0, 0.5])), np.array([4.0, -3, 0.5]))
    for x, link in [(0, None), (5, FIRM_LINK)]:
        graph.add_node(np.array([x, 0.0, 0]), link)
    graph.add(Edge(2, SAVED, np.eye(4), graph.places[2], FIRM_LINK, True))
    graph.optimise(SAVED)
    graph.move(moved)
    graph.optimise(SAVED)
    assert graph.map_from_odom == pytest.approx(np.array([np.eye(4), moved, moved]), abs=0.002)


def test_a_false_loop_closure_is_outvoted():
    graph = PoseGraph()
    for k in range(12):
        graph.add_node(np.array([5.0 * k, 0, 0]), FIRM_LINK if k else None)
    for node in range(8, 13):
        one_row_off = transform(np.eye(3), np.array([0, 3.0 * (node == 10), 0]))
        graph.add(Edge(node, 2, one_row_off, graph.places[node], FIRM_LINK, recognised=True))
    graph.optimise(fixed=1)
    assert max(abs(graph.to_map(node, graph.places[node])[1]) for node in range(13)) < 0.005
