from tree_perception.core.explaining import explain, traceback_of


def test_a_library_that_is_missed_only_when_configuring_gets_one_line_too(monkeypatch):
    monkeypatch.setattr("importlib.metadata.requires", lambda name: ["numpy>=1.26", "absent-solver>=4.3a1"])
    error = ModuleNotFoundError("No module named 'absent_solver'", name="absent_solver")
    assert explain(error).endswith("pip install 'absent-solver>=4.3a1'") and traceback_of(error) == ""
