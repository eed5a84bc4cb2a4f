"""The report's plots, for your own figures. Each draws on `ax`, or a new figure, and returns it."""

from jaxpop.report.comparison import plot_estimates
from jaxpop.report.forecast import plot_forecast
from jaxpop.report.joint import plot_contrasts, plot_thermal_curve
from jaxpop.report.life_stages import plot_life_stages
from jaxpop.report.paths import plot_paths
from jaxpop.report.plots import plot_emergence, plot_occupancy, plot_stages
from jaxpop.report.regions import plot_regions

__all__ = [
    "plot_contrasts",
    "plot_emergence",
    "plot_estimates",
    "plot_forecast",
    "plot_life_stages",
    "plot_occupancy",
    "plot_paths",
    "plot_regions",
    "plot_stages",
    "plot_thermal_curve",
]
