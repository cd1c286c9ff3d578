"""pandas, imported on first use: it is slow to load, and no command needs it to print a result."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
else:
    from pyomo.common.dependencies import pandas as pd

__all__ = ["pd"]
