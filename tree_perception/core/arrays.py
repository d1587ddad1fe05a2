"""Names for the kinds of array in signatures. Docstrings give shapes and units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]  # often places in the plane, as x + iy
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
