"""Cursors over the numbers of a section, so that one grammar serves text and binary files.

A cursor checks every count against what is left of the file before it allocates anything.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_cli.arrays import Index
from fem_cli.geometry.msh.contents import MshError
from fem_cli.geometry.msh.section import Section, printable

Numbers = NDArray[Any]
_LARGEST_EXACT = 2**53  # a double holds every whole number below this
_PIECE_BYTES = 1 << 20  # of text that are parsed at once, which takes ten times their memory


class Field(Enum):
    """The C types in the format's specification."""

    INT = auto()
    SIZE = auto()
    DOUBLE = auto()


class Cursor(ABC):
    """`position` counts the words of a text section, or the bytes of a binary file."""

    section: Section
    position: int

    @abstractmethod
    def table(self, count: int, *columns: tuple[Field, int]) -> tuple[list[Numbers], Index]:
        """Read `count` rows, each made of the given runs of (field, width).

        Returns:
            An array of shape (count, width) for each run, and the position of each row.
        """

    @abstractmethod
    def values(self, field: Field, count: int) -> list[Any]:
        """Read a few numbers."""

    @abstractmethod
    def count_line(self) -> int:
        """Read a count that is a line of text even in a binary file."""

    @abstractmethod
    def damaged(self, reason: str, position: int) -> MshError:
        """The error for a fault at a position."""

    @abstractmethod
    def close(self) -> int:
        """Check that the section ends here, and return the offset in the file after it."""

    def count(self, field: Field = Field.SIZE) -> int:
        """Read how many of something follow."""
        position = self.position
        count: int = self.values(field, 1)[0]
        if not 0 <= count <= len(self.section.content):
            raise self._impossible_count(count, position)
        return count

    def _impossible_count(self, count: int, position: int) -> MshError:
        if count > 0 and self.section.content.find(self.section.end_marker, self.section.start) < 0:
            return self.section.cut_off()
        return self.damaged(f"the file cannot hold a count of {count}", position)


class TextCursor(Cursor):
    """Parses the whole section first. `number_type` is int where it has only whole numbers."""

    def __init__(self, section: Section, number_type: type) -> None:
        self.section = section
        self.position = 0
        self._end = section.find_end()
        numbers: list[Numbers] = []
        breaks = [np.zeros(1, dtype=np.intp)]
        # For each piece of the text, the position of its first word and its bytes in the file.
        self._pieces: list[tuple[int, slice]] = []
        words = 0
        for piece in _pieces(section.content, section.start, self._end):
            self._pieces.append((words, piece))
            text = section.content[piece]
            characters = np.frombuffer(text, np.uint8)
            offsets = _word_offsets(characters)
            parsed = _parse(text, number_type, len(offsets))
            if parsed is None:
                raise self._bad_word(piece, number_type)
            numbers.append(_narrowed(parsed))
            breaks.append(words + np.searchsorted(offsets, np.flatnonzero(characters == ord("\n"))))
            words += len(offsets)
        self.numbers = np.concatenate(numbers)
        bounds = np.concatenate([*breaks, [words]])
        # The position of the first word of each line that has one, and then that of the end.
        self._line_bounds = bounds[np.diff(bounds, prepend=-1) > 0]
        self._tables: list[tuple[int, int, int]] = []  # start, rows and width of those read

    def table(self, count: int, *columns: tuple[Field, int]) -> tuple[list[Numbers], Index]:
        row_width = sum(width for _, width in columns)
        self._tables.append((self.position, count, row_width))
        start = self._advance(count * row_width)
        positions = start + row_width * np.arange(count)
        runs = []
        column = 0
        for field, width in columns:
            runs.append(self.gather(field, positions[:, None] + np.arange(column, column + width)))
            column += width
        return runs, positions

    def values(self, field: Field, count: int) -> list[Any]:
        start = self._advance(count)
        return list(self.gather(field, np.arange(start, start + count)).tolist())

    def count_line(self) -> int:
        return self.count()

    def lines(self, count: int) -> tuple[Index, Index]:
        """Pass over `count` lines, and return the position and the number of words of each."""
        first = np.searchsorted(self._line_bounds, self.position)
        bounds = self._line_bounds[first : first + count + 1]
        if bounds[0] != self.position:
            raise self.damaged("a count should stand alone on its line", self.position)
        if len(bounds) <= count:
            raise self._ends_early()
        self.position = int(bounds[-1])
        return bounds[:-1], np.diff(bounds)

    def require_widths(self, positions: Index, widths: Index, expected: Index) -> None:
        """Check the number of words in the lines that `lines` returned."""
        wrong = np.flatnonzero(widths != expected)
        if wrong.size:
            line = wrong[0]
            raise self.damaged(_width_fault(widths[line], expected[line]), positions[line])

    def gather(self, field: Field, positions: Index) -> Numbers:
        """The numbers at some positions."""
        numbers: Numbers = self.numbers[positions]
        if numbers.dtype.kind == "i":
            return numbers.astype(np.int64)
        if field is Field.DOUBLE:
            return numbers
        is_whole = (np.abs(numbers) < _LARGEST_EXACT) & (numbers == np.rint(numbers))
        if not is_whole.all():
            reason = f"{numbers[~is_whole][0]:g} stands where a tag or a count belongs"
            raise self.damaged(reason, positions[~is_whole][0])
        return numbers.astype(np.int64)

    def damaged(self, reason: str, position: int) -> MshError:
        # A lost or added word shifts all that follow, so the cause may lie far before the symptom.
        cause = self._first_ragged_line()
        if cause is not None and cause[1] <= position:
            reason, position = cause
        if position >= len(self.numbers):
            return self.section.damaged(self._end, reason)
        first, piece = next(each for each in reversed(self._pieces) if each[0] <= position)
        offsets = _word_offsets(np.frombuffer(self.section.content[piece], np.uint8))
        return self.section.damaged(piece.start + offsets[position - first], reason)

    def close(self) -> int:
        if self.position < len(self.numbers):
            raise self.damaged("the section holds more than its counts announce", self.position)
        return self.section.close(self._end)

    def _advance(self, words: int) -> int:
        start = self.position
        if words > len(self.numbers) - start:
            raise self._ends_early()
        self.position += words
        return start

    def _ends_early(self) -> MshError:
        return self.damaged("the section holds less than its counts announce", len(self.numbers))

    def _first_ragged_line(self) -> tuple[str, int] | None:
        """The fault and position of the first line in a table that is not one row long."""
        for start, count, width in self._tables:
            first = np.searchsorted(self._line_bounds, start)
            bounds = self._line_bounds[first : first + count + 1]
            widths = np.diff(bounds)
            wrong = np.flatnonzero(widths != width)
            if wrong.size:
                return _width_fault(widths[wrong[0]], width), int(bounds[wrong[0]])
        return None

    def _bad_word(self, piece: slice, number_type: type) -> MshError:
        """Find the first word that is no number, by bisection."""
        text = self.section.content[piece]
        offsets = np.append(_word_offsets(np.frombuffer(text, np.uint8)), len(text))
        low, high = 0, len(offsets) - 1
        while high - low > 1:
            middle = (low + high) // 2
            if _parse(text[offsets[low] : offsets[middle]], number_type, middle - low) is None:
                high = middle
            else:
                low = middle
        word = printable(text[offsets[low] : offsets[high]].strip())
        expected = "a whole number" if number_type is int else "a number"
        return self.section.damaged(piece.start + offsets[low], f'"{word}" is not {expected}')


class BinaryCursor(Cursor):
    """`byte_order` is "<" or ">", and `size_bytes` the width of the writer's counts."""

    def __init__(self, section: Section, byte_order: str, size_bytes: int) -> None:
        self.section = section
        self.position = section.start
        self.byte_order = byte_order
        self._types = {
            Field.INT: np.dtype(f"{byte_order}i4"),
            Field.SIZE: np.dtype(f"{byte_order}u{size_bytes}"),
            Field.DOUBLE: np.dtype(f"{byte_order}f8"),
        }

    def table(self, count: int, *columns: tuple[Field, int]) -> tuple[list[Numbers], Index]:
        row_bytes = sum(self._types[field].itemsize * width for field, width in columns)
        start = self.advance(count * row_bytes)
        raw = np.frombuffer(self.section.content, np.uint8, count * row_bytes, start)
        rows = raw.reshape(count, row_bytes)
        runs = []
        for field, width in columns:
            run_bytes = self._types[field].itemsize * width
            runs.append(_widened(field, rows[:, :run_bytes].view(self._types[field])))
            rows = rows[:, run_bytes:]
        return runs, start + row_bytes * np.arange(count)

    def values(self, field: Field, count: int) -> list[Any]:
        start = self.advance(count * self._types[field].itemsize)
        return list(np.frombuffer(self.section.content, self._types[field], count, start).tolist())

    def count_line(self) -> int:
        content, start = self.section.content, self.position
        line_end = content.find(b"\n", start)
        if line_end < 0:
            raise self.section.cut_off()
        self.position = line_end + 1
        word = content[start:line_end].strip()
        if not word.isdigit() or len(word) > len(str(_LARGEST_EXACT)):
            raise self.damaged(f'"{printable(word)}" is not a count', start)
        if int(word) > len(content):
            raise self._impossible_count(int(word), start)
        return int(word)

    def advance(self, size: int) -> int:
        """Pass over `size` bytes, and return the position of the first."""
        content, start = self.section.content, self.position
        if size > len(content) - start:
            if content.find(self.section.end_marker, self.section.start) < 0:
                raise self.section.cut_off()
            raise self.damaged("the section holds less than its counts announce", start)
        self.position += size
        return start

    def gather(self, field: Field, positions: Index) -> Numbers:
        """The numbers that start at some positions."""
        content, number_type = self.section.content, self._types[field]
        length = len(content) - number_type.itemsize + 1
        at_every_byte = np.ndarray(length, number_type, content, strides=(1,))
        return _widened(field, at_every_byte[positions])

    def damaged(self, reason: str, position: int) -> MshError:
        return self.section.damaged(position, reason)

    def close(self) -> int:
        return self.section.close(self.position)


def _widened(field: Field, numbers: Numbers) -> Numbers:
    return numbers.astype(np.float64 if field is Field.DOUBLE else np.int64)


def _width_fault(found: int, expected: int) -> str:
    return f"the line should have {expected} numbers, not {found}"


def _pieces(content: bytes, start: int, end: int) -> Iterator[slice]:
    """Cut a range of the file after some of its line breaks. There is at least one piece."""
    while (cut := content.find(b"\n", start + _PIECE_BYTES, end)) >= 0:
        yield slice(start, cut + 1)
        start = cut + 1
    yield slice(start, end)


def _narrowed(numbers: Numbers) -> Numbers:
    """Whole numbers in half the memory, if they fit."""
    if numbers.dtype.kind != "i":
        return numbers
    narrow = numbers.astype(np.int32)
    return narrow if np.array_equal(narrow, numbers) else numbers


def _word_offsets(characters: NDArray[np.uint8]) -> Index:
    is_blank = (characters == ord(" ")) | ((characters >= ord("\t")) & (characters <= ord("\r")))
    starts_word = ~is_blank
    starts_word[1:] &= is_blank[:-1]
    return np.flatnonzero(starts_word)


def _parse(text: bytes, number_type: type, words: int) -> Numbers | None:
    """The `words` numbers in a text, or None if some word is no number."""
    with warnings.catch_warnings():
        # At a bad word, older versions of NumPy stop with a warning, and newer ones raise.
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            # The added 0 is reached only if the last word is a number to its end.
            numbers: Numbers = np.fromstring(text + b" 0", number_type, sep=" ")
        except ValueError:
            return None
    return numbers[:-1] if len(numbers) == words + 1 else None
