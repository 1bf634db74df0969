"""Pictures of batches and results. Each function returns a matplotlib ``Figure``."""

from qiskit_mbo.visualization.plots import draw_batch, plot_convergence, plot_states

__all__ = ["draw_batch", "plot_convergence", "plot_states"]
