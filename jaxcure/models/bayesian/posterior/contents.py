"""What a `Posterior` holds, behind the methods that it shares with `Fit`."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcure.analysis.accuracy import ScoredSubjects
from jaxcure.engine.devices import staying_on
from jaxcure.fit.contents import FitContents
from jaxcure.kernels.loop import Status
from jaxcure.models.bayesian.posterior import predict
from jaxcure.models.bayesian.posterior.cautions import SIGN_OPENING, cautions, sign_caution
from jaxcure.models.bayesian.posterior.saving import packed_posterior
from jaxcure.models.bayesian.posterior.state import PosteriorState
from jaxcure.plots.axes import flagged
from jaxcure.results.coefficients import SummaryText, row_facts
from jaxcure.results.follow_up import Plateau, overall
from jaxcure.results.prediction.caveats import Predicted
from jaxcure.results.prediction.standardise import column_types
from jaxcure.storage.call import Call


def revised(text: SummaryText, sampled: PosteriorState) -> SummaryText:
    """Update what a saved summary says of an index, whose draws may not have been aligned then."""
    if sampled.target.design.index is None:
        return text
    remarks = [x for x in text.remarks if not x.startswith(SIGN_OPENING)] + sign_caution(sampled)
    facts = {**text.facts, "Status": sampled.status.name.lower()}
    return replace(text, alert=sampled.alerts(), facts=facts, remarks=remarks)


class PosteriorContents(FitContents):
    """The draws, and any summary that a file kept of them."""

    def __init__(
        self,
        sampled: PosteriorState,
        call: Call,
        text: SummaryText | None = None,
        device: str | None = None,
    ) -> None:
        self.sampled = sampled
        self.call = call
        self.device = device
        if text is not None:
            self.text = text

    @property
    def status(self) -> str:
        return self.sampled.status.name.lower()

    @property
    def title(self) -> str:
        return flagged(self.sampled.description.title, self.sampled.status == Status.CONVERGED)

    @cached_property
    def text(self) -> SummaryText:
        sampled = self.sampled
        description = sampled.description
        run = sampled.run
        facts = {
            **description.facts,
            **row_facts(sampled.cohort, sampling_weights=False),
            "Sampler": f"{run.name}, {run.chains} x {run.draws:,} draws after {run.warmup:,} of "
            f"warm-up, seed {sampled.seed}",
            "Status": self.status,
        }
        with staying_on(self.device):
            return SummaryText(sampled.alerts(), facts, [description.signs, *cautions(sampled)])

    def column_types(self) -> dict[str, Any]:
        return column_types(self.sampled.encoders)

    def usual_kind(self, at_times: bool) -> str:
        return "survival" if at_times else "cure"

    def predict(self, *request: Any) -> Predicted:
        return Predicted(predict.by_row(self.sampled, *request))

    def standardise(self, *request: Any) -> Predicted:
        return Predicted(predict.averaged(self.sampled, *request))

    def warning(self, caveat: str | None) -> str:
        trouble = self.sampled.alert()
        return trouble and f"These figures are in doubt. {trouble}"

    def ratio_names(self) -> dict[tuple[str, str], str]:
        return self.call.described().ratio_names(self.sampled.cohort)

    def fitted_subjects(self) -> ScoredSubjects:
        return ScoredSubjects.of(self.sampled.cohort)

    def risks(self, new: pd.DataFrame | None, times: np.ndarray) -> np.ndarray:
        return predict.risks(self.sampled, new, times)

    def follow_up(self) -> Plateau | None:
        return overall(self.sampled.cohort, sampling_weights=False)

    def saved(self) -> dict[str, Any]:
        return packed_posterior(self.sampled, self.text)
