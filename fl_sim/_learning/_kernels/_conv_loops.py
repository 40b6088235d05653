"""The compiled loops of a convolution with 2 x 2 max pooling and ReLU.

Pooling keeps one output in four, and ReLU about half of those. Only they have a gradient, so the backward
loops visit them alone, where torch's would convolve a tensor that is mostly zeros. They list them first,
since a branch on each output would be mispredicted half the time.

Arrays are flat. Images are (sample, row, column, channel) and filters (output channel, row, column, channel),
so each row of a patch is contiguous. A cell is the four outputs that are pooled into one. For each cell and
channel, `won` says how many values the winning patch starts after the cell's first.

Each loop is compiled for one layer, since the lengths of vectors and of short loops must be known.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fl_sim._learning._kernels._vectors import (
    LANES,
    all_plus_scaled,
    compiled_for,
    load,
    load_at,
    plus_scaled,
    store_at,
    store_largest,
)

Values = NDArray[np.float32]
Corners = NDArray[np.int32]

_MOST_LANES = 16
# The forward loop may write this many values past the end of its outputs.
OVERHANG = _MOST_LANES - 1
# Of AVX2's 16 registers.
_MOST_SUMS = 12
# What stays in the first and the second cache while every filter visits it.
_CACHED_VALUES, _CACHED_OUTPUTS = 3500, 16_384
# Fewer would not repay loading and storing a filter's sums.
_LEAST_CELLS = 32
# From here on, each corner of a cell wins often enough to have sums of its own.
_MANY_CHANNELS = 32


class ConvShape(NamedTuple):
    rows: int
    columns: int
    depth: int
    channels: int
    filter_rows: int
    filter_columns: int

    @property
    def cells(self) -> tuple[int, int]:
        return (self.rows - self.filter_rows + 1) // 2, (self.columns - self.filter_columns + 1) // 2


class _Tile(NamedTuple):
    """The part of a patch whose sums fit in the registers. `span` is a patch's row in whole vectors."""

    rows: int
    width: int
    lanes: int
    span: int

    @classmethod
    def of(cls, rows: int, width: int) -> "_Tile":
        lanes = LANES if width > 8 else 8
        vectors = -(-width // lanes)
        tiles = [
            (down, across)
            for down in range(1, rows + 1)
            for across in range(1, _MOST_SUMS // down + 1)
            if rows % down == 0 and vectors % across == 0
        ]
        down, across = max(tiles, key=lambda tile: tile[0] * tile[1])
        return cls(down, across * lanes, lanes, vectors * lanes)

    def offsets(self, line: int) -> tuple[int, ...]:
        return tuple(i * line + j for i in range(self.rows) for j in range(0, self.width, self.lanes))


@cache
def outputs_loop(layer: ConvShape) -> Any:
    rows, columns, depth, channels, filter_rows, filter_columns = layer
    (cell_rows, cell_columns), line, width = layer.cells, columns * depth, filter_columns * depth
    lanes = 8 if channels <= 8 else _MOST_LANES
    # The processor is kept busy by eight sums: of one cell in two registers, or of two cells.
    is_paired = lanes <= LANES

    def outputs(images: Values, filters: Values, bias: Values, pooled: Values, won: Corners) -> None:
        cells = len(images) // (rows * line) * cell_rows * cell_columns
        starts = np.empty(cells + 1, np.int64)
        for cell in range(len(starts)):
            # An odd last cell is paired with itself.
            n, place = divmod(min(cell, cells - 1), cell_rows * cell_columns)
            starts[cell] = (n * rows + place // cell_columns * 2) * line + place % cell_columns * 2 * depth
        corners = 0, depth, line, line + depth
        taps = np.empty((filter_rows * width + 1, lanes), np.float32)
        # Backwards, since spare lanes of the last channels spill into the next cell's first.
        for channel in range((channels - 1) // lanes * lanes, -1, -lanes):
            for lane in range(lanes):
                source = min(channel + lane, channels - 1)
                taps[0, lane] = bias[source]
                for tap in range(filter_rows * width):
                    taps[tap + 1, lane] = filters[source * filter_rows * width + tap]
            for first in range(0, cells, 2 if is_paired else 1):
                second, a, b = min(first + 1, cells - 1), starts[first], starts[first + 1]
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = load(taps, 0, lanes)
                for i in range(filter_rows):
                    for j in range(width):
                        weights = load(taps, (1 + i * width + j) * lanes, lanes)
                        p, q = a + i * line + j, b + i * line + j
                        a0 = plus_scaled(a0, weights, images[np.uint64(p)])
                        a1 = plus_scaled(a1, weights, images[np.uint64(p + depth)])
                        a2 = plus_scaled(a2, weights, images[np.uint64(p + line)])
                        a3 = plus_scaled(a3, weights, images[np.uint64(p + line + depth)])
                        if is_paired:
                            b0 = plus_scaled(b0, weights, images[np.uint64(q)])
                            b1 = plus_scaled(b1, weights, images[np.uint64(q + depth)])
                            b2 = plus_scaled(b2, weights, images[np.uint64(q + line)])
                            b3 = plus_scaled(b3, weights, images[np.uint64(q + line + depth)])
                store_largest(pooled, won, first * channels + channel, (a0, a1, a2, a3), corners)
                if is_paired:
                    store_largest(pooled, won, second * channels + channel, (b0, b1, b2, b3), corners)

    return compiled_for(outputs, *layer, LANES)


@cache
def filter_errors_loop(layer: ConvShape) -> Any:
    """A filter's gradient is the sum of the patches that won for it, each scaled by its error."""
    rows, columns, depth, channels, filter_rows, filter_columns = layer
    (cell_rows, cell_columns), line, width = layer.cells, columns * depth, filter_columns * depth
    tile_rows, tile_width, lanes, span = tile = _Tile.of(filter_rows, width)
    in_image, in_filter = tile.offsets(line), tile.offsets(span)
    size, cells = rows * line, cell_rows * cell_columns
    samples = max(_CACHED_VALUES // size, -(-_LEAST_CELLS // cells))
    cells_at_once = max(_CACHED_OUTPUTS // channels, _LEAST_CELLS)

    def filter_errors(
        errors: Values, pooled: Values, won: Corners, images: Values, of_filters: Values, of_bias: Values
    ) -> None:
        """Writes the last two."""
        # A copy, since a patch's last vector may reach past the images.
        near, sums = (
            np.zeros(samples * size + lanes, np.float32),
            np.zeros(channels * filter_rows * span, np.float32),
        )
        starts, patches = np.empty(samples * cells, np.uint32), np.empty(samples * cells, np.uint32)
        scales, bias_sums = np.empty(samples * cells, np.float32), np.zeros(channels, np.float32)
        for cell in range(len(starts)):
            n, place = divmod(cell, cells)
            starts[cell] = n * size + place // cell_columns * 2 * line + place % cell_columns * 2 * depth
        for first in range(0, len(images) // size, samples):
            taken = min(samples, len(images) // size - first)
            for value in range(taken * size):
                near[np.uint64(value)] = images[np.uint64(first * size + value)]
            for low in range(0, taken * cells, cells_at_once):
                for c in range(channels):
                    count = np.uint64(0)
                    for cell in range(low, min(low + cells_at_once, taken * cells)):
                        output = np.uint64((first * cells + cell) * channels + c)
                        scales[count], patches[count] = errors[output], starts[np.uint64(cell)] + won[output]
                        count += np.uint64(pooled[output] > 0.0)
                    for i in range(0, filter_rows, tile_rows):
                        for j in range(0, span, tile_width):
                            tap, total = (c * filter_rows + i) * span + j, np.float32(0.0)
                            totals = load_at(sums, tap, in_filter, lanes)
                            for k in range(count):
                                patch = load_at(near, patches[k] + i * line + j, in_image, lanes)
                                totals, total = all_plus_scaled(totals, patch, scales[k]), total + scales[k]
                            store_at(sums, tap, in_filter, totals)
                    bias_sums[c] += total
        for row in range(channels * filter_rows):
            of_bias[row // filter_rows] = bias_sums[row // filter_rows]
            for j in range(width):
                of_filters[np.uint64(row * width + j)] = sums[np.uint64(row * span + j)]

    return compiled_for(filter_errors, *layer, LANES)


@cache
def image_errors_loop(layer: ConvShape) -> Any:
    """A patch's gradient is the sum of the filters that it won for, each scaled by its error."""
    rows, columns, depth, channels, filter_rows, filter_columns = layer
    (cell_rows, cell_columns), line, width = layer.cells, columns * depth, filter_columns * depth
    # With few channels, a cell's four patches are summed as one that is a pixel larger. A filter is then
    # moved to its corner by reading it from further into a frame of zeros.
    margin, patches = (1, 1) if channels < _MANY_CHANNELS else (0, 4)
    tile_rows, tile_width, lanes, span = tile = _Tile.of(filter_rows + margin, width + margin * depth)
    framed_line = span + margin * -(-depth // lanes) * lanes
    framed_size, inset = (filter_rows + 2 * margin) * framed_line, margin * (framed_line + depth)
    in_image, in_frame = tile.offsets(line), tile.offsets(framed_line)
    size, cells = rows * line, cell_rows * cell_columns

    def image_errors(
        errors: Values, pooled: Values, won: Corners, filters: Values, of_images: Values
    ) -> None:
        """Writes the last."""
        framed, sums = np.zeros(channels * framed_size, np.float32), np.zeros(size + lanes, np.float32)
        scales, taps = np.empty(channels, np.float32), np.empty(channels, np.int64)
        for row in range(channels * filter_rows):
            start = row // filter_rows * framed_size + row % filter_rows * framed_line + inset
            for j in range(width):
                framed[np.uint64(start + j)] = filters[np.uint64(row * width + j)]
        for n in range(len(of_images) // size):
            for number in range(cells * patches):
                place, corner = number // patches, number % patches // 2 * line + number % patches % 2 * depth
                count = np.uint64(0)
                for c in range(channels):
                    output = np.uint64((n * cells + place) * channels + c)
                    shift = margin * (won[output] + (framed_line - line if won[output] >= line else 0))
                    scales[count], taps[count] = errors[output], c * framed_size + inset - shift
                    count += np.uint64((pooled[output] > 0.0) & ((margin == 1) | (won[output] == corner)))
                start = place // cell_columns * 2 * line + place % cell_columns * 2 * depth + corner
                for i in range(0, filter_rows + margin, tile_rows):
                    for j in range(0, span, tile_width):
                        totals = load_at(sums, start + i * line + j, in_image, lanes)
                        for k in range(count):
                            weights = load_at(framed, taps[k] + i * framed_line + j, in_frame, lanes)
                            totals = all_plus_scaled(totals, weights, scales[k])
                        store_at(sums, start + i * line + j, in_image, totals)
            for value in range(size):
                of_images[np.uint64(n * size + value)], sums[np.uint64(value)] = sums[np.uint64(value)], 0.0

    return compiled_for(image_errors, *layer, LANES)
