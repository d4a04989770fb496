"""The one reader behind every table that users bring, however it was saved."""

from forecasts.tables.numbers import DecimalMark, Numbers, parse_numbers
from forecasts.tables.reader import read_parts, read_table
from forecasts.tables.table import Table, name_key
from forecasts.tables.text import data_files, decode_text, read_bytes
from forecasts.tables.times import DateOrder, parse_times

__all__ = [
    "DateOrder",
    "DecimalMark",
    "Numbers",
    "Table",
    "data_files",
    "decode_text",
    "name_key",
    "parse_numbers",
    "parse_times",
    "read_bytes",
    "read_parts",
    "read_table",
]
