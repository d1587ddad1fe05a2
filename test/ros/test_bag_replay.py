import json
from pathlib import Path

from tree_perception.sim.score import score_folders

SAMPLE = Path(__file__).parents[2] / "rosbags" / "sample"


def test_the_sample_bag_through_the_node_gives_its_stand(ros, tmp_path):
    node = ros.start("node", "/tree_perception", "--out", tmp_path, parameters={"use_sim_time": "true"})
    replay = ros.run("replay", SAMPLE / "bag", "--clock", "--rate", 0.5)
    node.wait(lambda: replay.process.poll() is not None, "the end of the bag")
    assert replay.process.returncode == 0

    # Simulated time has stopped with the bag, but the diagnostics have not.
    status = node.status(lambda status: status["message"].startswith("No scans"))
    assert (status["level"], status["scans_received"], status["scans_bad"]) == (2, "30", "0")
    assert node.command.interrupt() == 0

    summary, figures = json.loads((tmp_path / "summary.json").read_text()), score_folders(SAMPLE / "truth", tmp_path)
    assert {"trees.csv", "trajectory.tum", "map.yaml", "report.html", "picture.png"} <= set(summary["files"])
    assert round(30 * figures["scans_posed"]) == 30 - int(status["scans_dropped"])
    assert figures["ate_m"] < 0.05
    assert figures["completeness"] > 0.8 and figures["correctness"] > 0.9


def test_mistakes_end_with_one_line(ros, tmp_path):
    mistakes = {
        "did you mean machine.reach_m": ("node", "--ros-args", "-p", "machine.raech_m:=9"),
        "no such file": ("replay", tmp_path / "absent"),
    }
    for text, command in [(text, ros.run(*words)) for text, words in mistakes.items()]:
        assert command.process.wait(400) == 1
        [line] = command.log.read_text().splitlines()
        assert text in line.lower()
