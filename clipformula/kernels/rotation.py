"""Centre, weight, rotate and square a block of outcomes in one pass over it."""

from ..tools.arrays import Array
from .compiling import compiled

_COLUMNS = 512  # so that a cell's sums stay in the first-level cache


@compiled
def rotate(
    values: Array,
    rows: Array,
    terms: Array,
    targets: Array,
    centre: Array,
    total: Array,
    columns: tuple[int, int],
) -> None:
    """Add the `rows` of `values` to `total`, in the given range of columns.

    For each row, `terms` holds its offset, its root weight and its row of Q, and `targets` its
    cell's row of squares in `total`, then the first and the number of the cell's rotated rows.
    """
    buffer = centre[:_COLUMNS].copy()
    for start in range(columns[0], columns[1], _COLUMNS):
        stop = min(start + _COLUMNS, columns[1])
        own_centre = centre[start:stop]
        for index in range(len(rows)):
            row, offset, weight = values[rows[index], start:stop], terms[index, 0], terms[index, 1]
            squares = total[targets[index, 0], start:stop]
            for i in range(len(row)):
                buffer[i] = (row[i] - own_centre[i] - offset) * weight
                squares[i] += buffer[i] * buffer[i]
            for rank in range(targets[index, 2]):
                sums, q = total[targets[index, 1] + rank, start:stop], terms[index, 2 + rank]
                for i in range(len(row)):
                    sums[i] += q * buffer[i]
