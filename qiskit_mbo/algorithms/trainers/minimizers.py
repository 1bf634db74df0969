from typing import Any, NamedTuple


class Minimizer(NamedTuple):
    optimizer: Any
    aggregation: Any
