"""Settings: where the tiles of a large survey are worked on."""

from tree_perception.settings.base import Section, setting


class TileSettings(Section):
    """Where the tiles of a large survey are worked on."""

    scheduler: str = setting("", "", "Address of a Dask scheduler, such as tcp://host:8786; empty for this machine.")
    workers: int = setting(0, "", "Local processes. 1 starts no Dask; 0 chooses by survey, cores and memory.", 0, 256)
    timeout_s: float = setting(10.0, "s", "How long to wait for the scheduler, and for its first worker.", 0.1, 3600)
