"""Battery logs, read as people's tools save them. docs/replay.md lists the forms.

log = read_log(path)
print(*log.describe(), sep="\\n")
for row in log.rows():
    ...
print(*log.warnings(), sep="\\n")
"""

from .layout import Hints
from .reader import Log, Row, read_log

__all__ = ["Hints", "Log", "Row", "read_log"]
