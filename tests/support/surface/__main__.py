"""Write the record of a new release's surface, beside those of earlier releases."""

import sys
import tempfile
from pathlib import Path

from tests.support.surface import RECORDS, collect, sha256

if len(sys.argv) != 2:
    sys.exit("usage: python -m tests.support.surface VERSION")
record = RECORDS / f"{sys.argv[1]}.txt"
if record.exists():
    sys.exit(f"{record} exists, and the record of a release is never written again")
with tempfile.TemporaryDirectory() as folder:
    lines = sorted(collect(Path(folder)))
record.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
print(f"Wrote {record}. Add this line to RELEASES in tests/whole/test_released_surface.py:")
print(f'    "{record.stem}": "{sha256(record)}",')
