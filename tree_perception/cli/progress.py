"""The progress bar of the commands that work on surveys."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(first_step: str) -> Iterator[Callable[[str, float], None]]:
    """A function to tell what is being done, and the share of the work that is done. Only a terminal shows it."""
    from tqdm import tqdm

    with tqdm(
        total=1, desc=first_step, bar_format="{desc} {percentage:3.0f}%|{bar}|", leave=False, disable=None
    ) as bar:

        def progress(step: str, share: float) -> None:
            bar.n = share
            bar.set_description_str(step)

        yield progress
