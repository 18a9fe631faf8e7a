"""Read and write CSV as spreadsheets save it. Anything ambiguous is refused, with advice."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeVar

from fieldcast.stream.config.tables import TableSettings
from fieldcast.stream.formats import cells
from fieldcast.stream.model.errors import BadInput, found_in
from fieldcast.stream.model.places import checked_name
from fieldcast.stream.model.text import read_text

log = logging.getLogger(__name__)

T = TypeVar("T")
Columns = Mapping[str, Sequence[str]]
"""Each column's name, with the other names that people give it."""

_TITLE_ROWS = 30
_FORMULA = ("=", "+", "-", "@")


class CsvTable:
    """A CSV file, read by whole columns, as one cell can show the format of the others."""

    def __init__(
        self,
        path: Path,
        columns: Columns,
        required: Iterable[str],
        settings: TableSettings | None = None,
    ) -> None:
        self.path = path
        self._settings = settings or TableSettings()
        text = read_text(path, self._settings.encoding)
        try:
            delimiter, first, header = _find_header(text, columns, list(required))
            rows = [row for row in _rows(text, delimiter) if row[0] > first]
        except (BadInput, csv.Error) as error:
            raise BadInput(f"{path}: {error}") from None
        names = _names(header, columns)
        _warn_of_near_names(path, header, names, columns)
        rows = [(line, row) for line, row in rows if row != header]  # Files joined end to end.
        self._lines = [line for line, _ in rows]
        quoted = '"' in text
        for index, (_, row) in enumerate(rows):
            if quoted or len(row) > len(header):
                with found_in(self.where(index)):
                    _check_row(row, len(header), delimiter)
        self._cells = {
            name: [row[at] if at < len(row) else "" for _, row in rows]
            for at, name in enumerate(names)
            if name
        }
        self._decimal = self._settings.decimal
        # Such as the tables that we write, whatever the user's own are like.
        if self._decimal and delimiter == "," and not quoted:
            self._decimal = "."

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, column: str) -> bool:
        return column in self._cells

    def where(self, row: int) -> str:
        return f"{self.path}, line {self._lines[row]}"

    def texts(self, column: str) -> list[str]:
        return self._cells.get(column) or [""] * len(self)

    def names(self, column: str) -> list[str]:
        """Ids, which stay text: `007` and `NA` are as good as any."""
        return self._converted(column, lambda cell: checked_name(_unguarded(cell)))

    def numbers(self, column: str) -> list[float | None]:
        """None where a value is missing, or the file has no such column."""
        marks = (cell for texts in self._cells.values() for cell in texts[:1000])
        given = self._decimal
        mark = given or cells.decimal_mark(marks)
        return self._converted(column, lambda c: cells.number(c, column, mark, certain=bool(given)))

    def times(self, column: str) -> list[float]:
        texts, zone = self.texts(column), self._settings.timezone
        day_first = self._settings.day_first
        if day_first is None:
            day_first = cells.day_comes_first(set(texts))
        if texts and all(map(cells.is_run_together, texts)):
            raise BadInput(
                f"{self.where(0)}: time {texts[0]} could be a date or epoch seconds: "
                "write it like 2026-03-04T18:20Z"
            )
        if zone is None and any(map(cells.lacks_zone, texts[:1] + texts[-1:])):
            log.warning("%s: times give no zone and are read as UTC (tables.timezone)", self.path)
        return self._converted(column, lambda cell: cells.time(cell, day_first, zone))

    def _converted(self, column: str, convert: Callable[[str], T]) -> list[T]:
        texts = self.texts(column)
        values = {}
        for cell in dict.fromkeys(texts):
            try:
                values[cell] = convert(cell)
            except BadInput:
                with found_in(self.where(texts.index(cell))):
                    raise
        return [values[cell] for cell in texts]


def guarded(text: str) -> str:
    """`text` as a cell that a spreadsheet will not run as a formula. `CsvTable` undoes this."""
    return f"'{text}" if text.lstrip("'").startswith(_FORMULA) else text


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """None is left empty, and text is guarded."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows([guarded(c) if isinstance(c, str) else c for c in row] for row in rows)


def _unguarded(cell: str) -> str:
    if quoted := re.fullmatch(r'="(.*)"', cell):  # How Excel is made to keep leading zeros.
        return quoted[1]
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA) else cell


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    end = 0
    for row in reader:
        start, end = end + 1, reader.line_num
        row = [cell.strip().strip("\ufeff\u200b") for cell in row]
        if any(row) and not (row[0].startswith("#") and not any(row[1:])):
            yield start, row


def _check_row(row: Sequence[str], width: int, delimiter: str) -> None:
    # A note may run over several lines, but they do not look like rows.
    if any(line.count(delimiter) >= width - 1 for cell in row for line in cell.split("\n")[1:]):
        raise BadInput("a quote is opened and not closed, which would hide the rows after it")
    if any(row[width:]):
        raise BadInput(
            f"{len(row)} values for {width} columns; put a value that holds {delimiter!r} in quotes"
        )


def _find_header(text: str, columns: Columns, required: list[str]) -> tuple[str, int, list[str]]:
    """(delimiter, line, cells) of the first row that names every required column."""
    lacking, nearest = required, None
    for delimiter in ",;\t|":
        for line, row in islice(_rows(text, delimiter), _TITLE_ROWS):
            names = _names(row, columns)
            absent = [name for name in required if name not in names]
            if not absent:
                if twice := {name for name in names if name and names.count(name) > 1}:
                    raise BadInput(f"line {line} has two columns for {twice.pop()}")
                return delimiter, line, row
            if len(absent) < len(lacking) or nearest is None:
                lacking, nearest = absent, row
    if nearest is None:
        raise BadInput(f"the file is empty; it needs the columns {', '.join(required)}")
    raise BadInput(f"no column named {', '.join(lacking)} among {', '.join(nearest)!r:.200}")


def _names(header: Sequence[str], columns: Columns) -> list[str | None]:
    """Our name for each heading. A column under our own name wins over one under another."""
    headings = [_plain(heading) for heading in header]
    known = {}
    for name, others in columns.items():
        present = [key for key in map(_plain, (name, *others)) if key in headings]
        known.update(dict.fromkeys(present[:1], name))
    return [known.get(heading) for heading in headings]


def _warn_of_near_names(
    path: Path, header: Sequence[str], names: Sequence[str | None], columns: Columns
) -> None:
    """`pga_g` is not read, and whoever wrote it expects that it is."""
    absent = [name for name in columns if name not in names and "_" in name]
    for heading in (heading for heading, name in zip(header, names, strict=True) if not name):
        measure = re.split(r"[\W_]", heading.lower())[0]
        if meant := [name for name in absent if name.partition("_")[0] == measure]:
            log.warning("%s: the column %.60r is not read: is it %s?", path, heading, meant[0])


def _plain(heading: str) -> str:
    """`Rain (mm)`, `RAIN_MM` and `rain mm` are all `rainmm`."""
    heading = unicodedata.normalize("NFKC", heading).lower()
    return re.sub(r"[\W_]|\b(deg(rees)?|utc)\b", "", heading)
