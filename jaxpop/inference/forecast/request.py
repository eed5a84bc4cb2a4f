"""What a forecast is asked for, and what every kind of forecast says of its fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpop.inference.engine.draws import are_trustworthy
from jaxpop.inference.forecast.bounds import Bounder, Fates, SameLuck, Summary
from jaxpop.inference.forecast.ensemble import Ensemble
from jaxpop.inference.results import Fit
from jaxpop.inference.results.shared import JointModel


@dataclass(frozen=True)
class Request:
    """The options of `jaxpop.predict` that do not say where or when."""

    fit: Fit
    treatment: Mapping[str, Any]
    curve: Callable[..., Any] | None
    size: int
    draws: int
    seed: int
    unit: str | None

    def ensemble(self, model: JointModel) -> Ensemble:
        """The model's draws. All cases share them, so their differences are not noise."""
        return Ensemble.of(model, self.curve, self.draws, np.random.default_rng([self.seed, 0]))

    def bounder(self, ensemble: Ensemble, place: int | None) -> Bounder:
        """That of the block at `place`, or with None that of any cell of a map."""
        rng = np.random.default_rng([self.seed, 1 + (place or 0)])
        luck = SameLuck(rng) if place is None else rng
        return Bounder(ensemble.weights, ensemble.draws, self.size, luck, self.fit.method == "nuts")

    def summary(self, ensemble: Ensemble, fates: Fates, place: int | None) -> Summary:
        """The summary of a block."""
        found = self.bounder(ensemble, place).summary(fates)
        if ensemble.record.mortality_curve == "none":
            found.outcomes[:, 0] = np.nan
        return found

    def warnings(self) -> list[str]:
        """Those that the fit itself raises."""
        said = ["The fit did not converge, so this forecast cannot be trusted."] * (
            not self.fit.converged
        )
        for diagnostics in filter(None, (model.draw_diagnostics for model in self.fit.joint)):
            said += [diagnostics.summary] * (not are_trustworthy(diagnostics))
        if any(model.mortality_curve == "none" for model in self.fit.joint):
            said.append(
                "The fitted sheet lists no deaths, so survival is unknown and the shares are of "
                "those that will emerge."
            )
        return said

    def notes(self) -> list[str]:
        """What the intervals allow for."""
        said = []
        for model in self.fit.joint:
            weights: dict[str, float] = {}
            for each in model.averaged:
                weights[each.curve] = weights.get(each.curve, 0.0) + each.weight
            if len(weights) > 1:
                listed = ", ".join(f"{curve} {weight:.0%}" for curve, weight in weights.items())
                said.append(f"The curves are averaged by their support: {listed}.")
            elif model.curve != "none":
                said.append(f"The intervals take the shape of the {model.curve} curve on trust.")
            if model.scatter:
                said.append("They allow for how the fitted conditions scatter about the curves.")
            elif model.curve != "none" and not model.has_vials:
                said.append(
                    "This fit has no scatter between chambers or batches, so a real cohort may "
                    "well fall outside the intervals. The default model gives one, as do "
                    "--vial-effects."
                )
            if model.draw_diagnostics and are_trustworthy(model.draw_diagnostics):
                said.append(model.draw_diagnostics.summary)
        return list(dict.fromkeys(said))
