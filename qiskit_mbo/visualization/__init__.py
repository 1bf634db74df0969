"""Pictures of batches and results. Each function returns a matplotlib ``Figure``."""

from .batch import draw_batch
from .convergence import plot_convergence
from .states import plot_states

__all__ = ["draw_batch", "plot_convergence", "plot_states"]
