"""What differs between versions of scikit-gstat, by their source."""

import skgstat

VERSION = tuple(map(int, skgstat.__version__.split(".")[:3]))
DOWD_EXCESS = 2 if VERSION <= (1, 0, 12) else 1
HAS_SUMS = VERSION > (1, 0, 12)
