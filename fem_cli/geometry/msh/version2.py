"""The nodes and elements of MSH 2, where each element carries its own type and physical group."""

import struct
from array import array
from dataclasses import dataclass

import numpy as np

from fem_cli.arrays import Index, chunks
from fem_cli.geometry.msh.contents import ElementBlock
from fem_cli.geometry.msh.cursor import BinaryCursor, Cursor, Field, TextCursor
from fem_cli.geometry.msh.element_types import ELEMENT_TYPES, unknown_type
from fem_cli.geometry.msh.nodes import Nodes

_INT_BYTES = 4
_DOUBLE_BYTES = 8
# A node on a curve has the parameter u, and one on a surface has u and v.
_PARAMETERS_BY_DIMENSION = (0, 1, 2, 0)
_NODE_COUNTS = {number: kind.node_count for number, kind in ELEMENT_TYPES.items()}


def read_nodes(cursor: Cursor, nodes: Nodes) -> None:
    """`$Nodes`: a count, then for each node its tag, x, y and z."""
    count = cursor.count_line()
    (tags, points), positions = cursor.table(count, (Field.INT, 1), (Field.DOUBLE, 3))
    nodes.add(cursor, tags[:, 0], points, positions)


def read_parametric_nodes(cursor: TextCursor | BinaryCursor, nodes: Nodes) -> None:
    """`$ParametricNodes`: each node also has its entity's dimension and tag, and parameters."""
    count = cursor.count_line()
    if isinstance(cursor, TextCursor):
        positions = _parametric_lines(cursor, count)
        coordinates = 1 + np.arange(3)
    else:
        positions = _parametric_records(cursor, count)
        coordinates = _INT_BYTES + _DOUBLE_BYTES * np.arange(3)
    points = cursor.gather(Field.DOUBLE, positions[:, None] + coordinates)
    nodes.add(cursor, cursor.gather(Field.INT, positions), points, positions)


def _parametric_lines(cursor: TextCursor, count: int) -> Index:
    fixed_words = 6
    positions, widths = cursor.lines(count)
    cursor.require_widths(positions, widths, np.maximum(widths, fixed_words))
    dimensions = cursor.gather(Field.INT, positions + fixed_words - 2)
    parameters = np.take(_PARAMETERS_BY_DIMENSION, dimensions, mode="clip")
    cursor.require_widths(positions, widths, fixed_words + parameters)
    return positions


def _parametric_records(cursor: BinaryCursor, count: int) -> Index:
    record = struct.Struct(f"{cursor.byte_order}i3dii")
    positions = array("q")
    for _ in range(count):
        position = cursor.advance(record.size)
        dimension = record.unpack_from(cursor.section.content, position)[-2]
        if not 0 <= dimension <= 3:
            raise cursor.damaged(f"no entity has dimension {dimension}", position)
        cursor.advance(_DOUBLE_BYTES * _PARAMETERS_BY_DIMENSION[dimension])
        positions.append(position)
    return np.array(positions, np.int64)


@dataclass(frozen=True)
class _Layout:
    """Where the elements stand in a section, with an entry for each element.

    An element's labels are what the format calls its tags: its physical group, its entity and
    its partitions. Its nodes follow them.
    """

    positions: Index
    types: Index
    label_positions: Index
    label_counts: Index
    step: int  # from the position of one number to that of the next


def read_elements(cursor: TextCursor | BinaryCursor, nodes: Nodes) -> list[ElementBlock]:
    """`$Elements`, as one block for each type."""
    count = cursor.count_line()
    if isinstance(cursor, TextCursor):
        layout = _text_layout(cursor, count)
    else:
        layout = _binary_layout(cursor, count)
    runs = np.cumsum(np.diff(layout.types, prepend=0) != 0)  # of consecutive elements of one type
    blocks = []
    for number in np.unique(layout.types).tolist():
        kind = ELEMENT_TYPES[number]
        chosen = np.flatnonzero(layout.types == number)
        positions = layout.positions[chosen]
        labels, label_counts = layout.label_positions[chosen], layout.label_counts[chosen]
        first_nodes = labels + layout.step * label_counts
        numbers = np.empty((len(chosen), kind.node_count), dtype=np.int32)
        for rows in chunks(*numbers.shape):
            places = first_nodes[rows, None] + layout.step * np.arange(kind.node_count)
            numbers[rows] = nodes.numbers(cursor, cursor.gather(Field.INT, places), positions[rows])
        physical_tags = np.where(label_counts > 0, np.abs(cursor.gather(Field.INT, labels)), 0)
        blocks.append(
            ElementBlock(
                kind,
                cursor.gather(Field.INT, positions),
                numbers,
                _rows_by_group(physical_tags, runs[chosen]),
            )
        )
    return blocks


def _text_layout(cursor: TextCursor, count: int) -> _Layout:
    """Each line has a tag, a type, the number of labels, the labels and the nodes."""
    fixed_words = 3
    positions, widths = cursor.lines(count)
    cursor.require_widths(positions, widths, np.maximum(widths, fixed_words + 1))
    types = cursor.gather(Field.INT, positions + 1)
    label_counts = cursor.gather(Field.INT, positions + 2)
    node_counts = np.zeros(count, np.int64)
    for number in np.unique(types).tolist():
        if number not in ELEMENT_TYPES:
            raise cursor.damaged(unknown_type(number), positions[types == number][0])
        node_counts[types == number] = _NODE_COUNTS[number]
    if (label_counts < 0).any():
        raise cursor.damaged("the number of tags is negative", positions[label_counts.argmin()])
    cursor.require_widths(positions, widths, fixed_words + label_counts + node_counts)
    return _Layout(positions, types, positions + fixed_words, label_counts, step=1)


def _binary_layout(cursor: BinaryCursor, count: int) -> _Layout:
    """A header of a type, a count and the number of labels precedes each run of elements.

    Gmsh writes a header for every element, so this loop does no more than find the next one.
    """
    header = struct.Struct(f"{cursor.byte_order}3i")
    content = cursor.section.content
    header_positions = array("q")
    left = count
    while left:
        position = cursor.advance(header.size)
        number, length, label_count = header.unpack_from(content, position)
        if number not in _NODE_COUNTS:
            raise cursor.damaged(unknown_type(number), position)
        if not 0 <= length <= left or label_count < 0:
            reason = f"{length} elements with {label_count} tags cannot follow, of {left} left"
            raise cursor.damaged(reason, position)
        cursor.advance(_INT_BYTES * length * (1 + label_count + _NODE_COUNTS[number]))
        header_positions.append(position)
        left -= length
    starts = np.array(header_positions, np.int64)
    types, lengths, label_counts = (
        cursor.gather(Field.INT, starts + _INT_BYTES * column) for column in range(3)
    )
    run_bytes = np.diff(starts, append=cursor.position) - header.size
    runs = np.repeat(np.arange(len(starts)), lengths)
    within_run = np.arange(count) - (np.cumsum(lengths) - lengths)[runs]
    positions = starts[runs] + header.size + within_run * (run_bytes[runs] // lengths[runs])
    return _Layout(positions, types[runs], positions + _INT_BYTES, label_counts[runs], _INT_BYTES)


def _rows_by_group(physical_tags: Index, runs: Index) -> dict[int, Index]:
    """The rows with each tag but 0, which means no group.

    Groups go by the run in which they first appear, and then by tag. Results depend on that
    order, since it decides which Dirichlet value holds where two groups meet.
    """
    order = np.argsort(physical_tags, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(physical_tags[order])) + 1)
    groups.sort(key=lambda rows: int(runs[rows[0]]))
    return {int(physical_tags[rows[0]]): rows for rows in groups if physical_tags[rows[0]]}
