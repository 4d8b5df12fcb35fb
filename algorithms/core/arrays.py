"""Array types. Images are indexed ``[x, y, z]`` and stored with x fastest."""

import numpy as np
from numpy.typing import NDArray

F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]
Shape = tuple[int, int, int]
