"""How large a table may be. Ten years of 5-minute readings are 1.05 million rows and about 50 MB."""

from forecasts.errors import InputError

MAX_BYTES = 300_000_000
MAX_UNPACKED_BYTES = 600_000_000
MAX_PACKING_RATIO = 200  # real workbooks pack 5 to 30 times
MAX_ROWS = 3_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 30_000_000
HEADER_WITHIN_ROWS = 200


def too_large(source: str, what: str) -> InputError:
    return InputError(f"{source}: too large: {what}. Keep only the years and the columns that are needed.")
