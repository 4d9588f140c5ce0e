"""What the top of each charge tells about the cells: how much each may be bled, and which one leaks.

Mid-curve voltages differ as much by a cell's size and age as by its charge. At the top they do not, so
only the top is believed. docs/development/ledger.md describes the method.
"""

from .evidence import Evidence, Placement
from .ledger import Ledger

__all__ = ["Evidence", "Ledger", "Placement"]
