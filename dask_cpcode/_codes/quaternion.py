"""A code for many stragglers, whose parity coefficients are unit quaternions.

``scheme="auto"`` takes it where the cross parity code would lose digits.

Decoding inverts a square part of the coefficients. A real matrix is singular under
one condition, and a quaternion matrix under four, so near misses are far rarer.
Each quaternion is written as a real 4 x 4 block that acts on four rows.

The coefficients of every size are the top left corner of one table. They are
multiples of 1/128, so they are the same on every platform and in every dtype.
"""

from __future__ import annotations

import hashlib
import itertools
import math
import struct
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from dask_cpcode._codes.base import Code
from dask_cpcode._codes.dense import DenseCode

_UNIT = 128
#: Up to this many failure sets are tried one by one, in a fraction of a second.
_MAX_SEARCH = 20_000

#: The quaternions of parity 0 to 7 that n ≤ 20 uses, times `_UNIT`. From a random
#: start, gradient descent lowered the worst gain over all failure sets at n = 20.
_TUNED = """
  37  -44  115    2    -14   37   81   91    -35 -100  -71   -1    -82    9  -74  -64
 -43  -21   20  117     -2   91  -71   54     72  -21  -61  -84    -58   12 -113  -12
 -35  100   46   55    -40  -13   31  117    -62   51   87   49      3  -35   72  100
  93   46    7  -74      3   52  -97   65     33   46  -47 -104    -20  -75   90  -48
  26   -9  101   74     35 -118    4   35     51  -31   92  -67

 -29   45  -24  114      3  -92  -47  -76    -82   54   17   80    -24  103  -18   69
 -40  -78   14   92      6  -25  -87  -91      1   82   16  -97     82  -79  -56   19
-126   14   -2   16     10   25   71 -103     91   28   49   70     86   60  -21  -70
  -2  -35 -120   27    -38  -91  -82   -3     13   72   27  101     85   36  -74   49
  65   80   51   56     19  -23 -124   -8

 -61  -33   13 -107    -12   -2  -61 -112     85  -39  -77  -40     89    4    0  -92
  91   45   61  -48    109   46   49   -4    -81   54  -82  -13     -2  -87   86  -39
 -71   74  -31   70     22  -68  -82  -68     13  -11  -29  124    -98  -47  -15   65
   2  -49 -101   62     76  -58   -6  -85    -60   78   19   79    -91   62  -17   63
   8  -45  -41  112

 -46  -71  -37  -88     22  111  -60   -4    -65  -15  -92  -58    104  -29   59  -35
  71   31   -4  102    -37 -118   28  -19     86  -58   61   42      4   25  -42  118
 -34  -47 -101  -52    -21   96  -71   39    -72  -40   95   22    -42  -97  -72   13
  19  -35  -61  105     52  -73  -62  -67    -99  -30  -64  -39    -36   11  -49 -112

  51    5  -34 -113     57   15  -77  -83     75  -51   81   38    -79  -21  -68   71
  18  -74  -89   52    106   -8   53  -48     47   11   42 -111    105  -18   67  -25
  13  -56   52 -102    -54    3  115   16     -7 -128   -6   -6     72   11  -50   93
 -17  -19  124   22    -53    8   47  106    -40   96   69  -28

 -67  -93  -56   -6    -65  -19  -87  -64   -109   39   46  -28    -25  -77   99    1
  92  -62   39   49    -19   42  -52  108    -60   77  -63   54    -33  -16   13  122
  -1 -119  -42   23    -19   78   97   22    -61   80   75  -25    107   -4  -67  -21
  39  -51  108  -25     95   45  -19   71

 -91   65  -15   61    -44  -79  -70   58     62   48  -99  -20      7  -10 -123  -35
   9   73   25  102    -11   19 -125   19      0  124  -32    9    -86  -80  -50    4
 120  -22  -26  -28      6  -44   57 -106    -40   70  -79   60     83   11  -73  -63
 113   16    5   57

  -9  110   53  -38    -59   34  -68  -84     -1   20  125   20     66 -107  -17   14
  89   24   85  -25     12   37 -121  -11    -29  -93   73  -40    -82    4   -6   98
 -21   34  108   56     97  -41   69  -21     64  -77  -57   55    -45  -83   18  -84
"""
#: Their amplification for s = 1 to 8 and k = 1 to 20 - s, rounded up. It takes
#: seconds to find, so this keeps what `search` returns.
_AMPLIFICATION = """
1.1 1.8 2.3 2.7 3.1 3.4 3.7 3.9 4.2 4.4 4.7 4.9 5.1 5.3 5.5 5.6 5.8 6.0 6.2

1.1 1.8 2.5 6.1 7.0 8.0 8.9 9.5 10.3 12.4 13.0 13.5 18.0 18.7 19.3 20.0 20.7 21.3

1.1 1.8 3.0 6.1 7.0 11.7 12.7 13.8 14.8 16.2 17.0 17.8 18.6 19.0 20.0 20.5 21.0

1.1 2.1 3.0 9.0 10.3 12.7 14.2 15.4 16.3 17.0 18.0 18.7 19.6 21.1 22.1 22.9

1.1 3.8 5.4 9.0 10.3 12.7 14.2 15.8 16.5 18.2 19.5 20.0 21.2 22.0 22.5

1.1 3.8 5.4 9.0 10.8 12.7 14.2 15.8 18.1 19.4 20.7 21.5 22.3 23.2

1.1 3.8 6.0 9.7 11.9 13.4 14.5 15.9 18.5 19.4 20.8 22.5 23.3

1.1 3.8 7.7 9.7 11.9 14.4 16.3 18.2 19.6 20.5 22.0 23.3
"""


@dataclass(frozen=True)
class Quaternion(DenseCode):
    """The quaternion code, as an immutable value. A group has 4k rows."""

    scheme = "quaternion"

    @classmethod
    def design(cls, n: int, k: int, storage: Fraction | None, rows: int) -> Code:
        return cls(n, k, 4 * k)

    def coefficients(self) -> np.ndarray:
        return _blocks(self.stragglers, self.k)

    @property
    def amplification(self) -> float:
        """The worst growth of rounding error, over rows and failure sets.

        It is exact up to n = 20 and where there are few failure sets, and else a likely
        bound.
        """
        s, k = self.stragglers, self.k
        if s and (known := _lookup(_AMPLIFICATION, s - 1, k - 1, 1)):
            return float(known[0])
        sets = math.comb(self.n, s)
        if sets <= _MAX_SEARCH:
            return search(self)
        # A row's gain is about √(2k) / |g|, where g is a normal quaternion, and
        # |g| < t has the chance 2t⁴. Over all rows of all sets, this bound leaves
        # at most one chance in twenty that some gain is larger.
        rows = sets * s * k / self.n
        return math.sqrt(2 * k) * math.pow(20 * 2 * rows, 1 / 4)


@lru_cache(maxsize=256)
def search(code: Quaternion) -> float:
    """Return the worst gain over all sets of missing data and choices of parity."""
    worst = 1.0
    for count in range(1, min(code.stragglers, code.k) + 1):
        pairs = itertools.product(
            itertools.combinations(range(code.stragglers), count),
            itertools.combinations(range(code.k), count),
        )
        while batch := list(itertools.islice(pairs, 200)):
            worst = max(worst, code.worst_gain(*np.array(batch).swapaxes(0, 1)))
    return worst


@lru_cache(maxsize=32)
def _blocks(s: int, k: int) -> np.ndarray:
    """Return the coefficients of s parity and k data positions, as 4 x 4 blocks."""
    parts = [_quaternion(parity, data) for parity in range(s) for data in range(k)]
    a, b, c, d = np.reshape(parts, (s, k, 4)).transpose(2, 0, 1) / _UNIT
    blocks = np.array([[a, -b, -c, -d], [b, a, -d, c], [c, d, a, -b], [d, -c, b, a]])
    blocks = blocks.transpose(2, 3, 0, 1).copy()
    blocks.flags.writeable = False
    return blocks


def _quaternion(parity: int, data: int) -> list[int]:
    """Return one coefficient times `_UNIT`: from `_TUNED`, or else pseudo-random."""
    if tuned := _lookup(_TUNED, parity, data, 4):
        return [int(part) for part in tuned]
    # A hash, as NumPy's random streams may change. Only points in a ball have
    # directions that are uniform.
    attempt, norm = 0, 0
    while not 2**12 < norm < 2**15:
        digest = hashlib.sha256(f"{parity} {data} {attempt}".encode()).digest()
        point = struct.unpack_from("<4h", digest)
        attempt, norm = attempt + 1, math.isqrt(sum(part**2 for part in point))
    return [round(Fraction(_UNIT * part, norm)) for part in point]


def _lookup(table: str, paragraph: int, index: int, width: int) -> list[str]:
    """Return the words of one entry of a table above, or none past its edge."""
    words = "".join(table.split("\n\n")[paragraph : paragraph + 1]).split()
    return words[index * width : (index + 1) * width]
