"""A fast and exact parser for lines of numbers with up to 15 digits, as simulations write them.

Such digits and a power of ten up to 1e22 are both exact doubles, so their product or quotient is
correctly rounded (Clinger, 1990). Any other text is declined, and left to NumPy's parser.
"""

import numpy as np

from msm_revfix.runtime.compiled import compiled

_POWERS = np.array([float(10**k) for k in range(23)])
_TAB, _NEWLINE, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E, _LOWER_E = b"\t\n +-.09Ee"


def parse_short_numbers(text: str, delimiter: str | None, width: int) -> np.ndarray | None:
    """The table in `text`, whose lines all end in a newline, or None."""
    data = np.frombuffer(text.encode(errors="replace"), dtype=np.uint8)
    n_rows = np.count_nonzero(data == _NEWLINE)
    if not text.endswith("\n") or n_rows * width > len(data):
        return None
    table = np.empty((n_rows, width))
    return table if _fill(table, data, ord(delimiter or " ")) else None


@compiled()
def _fill(table: np.ndarray, data: np.ndarray, delimiter: int) -> bool:
    k, width = 0, table.shape[1]
    for row in range(len(table)):
        for column in range(width):
            table[row, column], end = _number(data, _skip_blanks(data, k, delimiter))
            if end < 0:
                return False
            k = _skip_blanks(data, end, delimiter)
            if column == width - 1 or delimiter != _SPACE:
                if data[k] != (_NEWLINE if column == width - 1 else delimiter):
                    return False
                k += 1
            elif k == end:
                return False
    return True


@compiled(inline="always")
def _skip_blanks(data: np.ndarray, k: int, delimiter: int) -> int:
    while data[k] == _SPACE or (data[k] == _TAB and delimiter != _TAB):
        k += 1
    return k


@compiled(inline="always")
def _number(data: np.ndarray, k: int) -> tuple[float, int]:
    """The number that starts at `k`, and where it ends; -1 if it is none, or is too long."""
    sign = -1.0 if data[k] == _MINUS else 1.0
    k += data[k] == _MINUS or data[k] == _PLUS
    digits, power, n_digits, after_point = 0, 0, 0, False
    while _ZERO <= data[k] <= _NINE or (data[k] == _POINT and not after_point):
        if data[k] == _POINT:
            after_point = True
        elif digits < 10**14:
            digits, power, n_digits = (
                10 * digits + (data[k] - _ZERO),
                power - after_point,
                n_digits + 1,
            )
        elif data[k] != _ZERO or not after_point:  # zeros may trail, as in 3.000000000000000000
            return 0.0, -1
        k += 1
    if data[k] == _E or data[k] == _LOWER_E:
        direction, exponent = -1 if data[k + 1] == _MINUS else 1, 0
        k = start = k + 1 + (data[k + 1] == _MINUS or data[k + 1] == _PLUS)
        while _ZERO <= data[k] <= _NINE and k < start + 3:
            exponent, k = 10 * exponent + (data[k] - _ZERO), k + 1
        if k == start:
            return 0.0, -1
        power += direction * exponent
    if n_digits == 0 or abs(power) >= len(_POWERS):
        return 0.0, -1
    return sign * (digits * _POWERS[power] if power >= 0 else digits / _POWERS[-power]), k
