"""The covariance of a result's estimates."""

import numpy as np
import pandas as pd

from ...covariance.working import MeanModels
from ...errors import ClipError
from ...fitting.null_fits import fit_hypotheses
from ...hypotheses.linear_functions import LinearFunctions
from ..run import Findings
from .predictions import full_fit


def covariance(findings: Findings, outcome: str | None) -> pd.DataFrame:
    """Give the cluster sandwich of a result's terms; for a fit, of all the coefficients.

    With two flipped factors, the sum of their sandwiches is scaled to the standard errors.
    """
    fits, row = full_fit(findings, outcome)
    batch, functions, index = fits.batch, findings.functions, fits.outcomes[row]
    errors, coordinates = findings.std_error[:, index], batch.coordinates
    if functions.kind == "coefficients":
        functions = LinearFunctions.of_coefficients(
            batch.model.coefficients, {batch.model: fits.outcomes}, functions.scale
        )
        hypotheses = functions.hypotheses(functions.offsets)
        score = findings.table.hypotheses[0].score
        scored, _ = fit_hypotheses(hypotheses, [batch], score, np.array([index]), tests=False)
        errors = np.array([each.std_error[index] for each in scored])
    elif batch.model not in functions.weights:
        raise ClipError(f"The formula of {outcome} lacks these terms. Name another outcome.")
    moments = batch.working.fit(MeanModels.full(fits.columns[[row]], len(coordinates.kept))).moments
    rows = np.nan_to_num(functions.estimable_rows(batch.model))[:, coordinates.kept]
    # An outcome's terms all rise, or all fall, with their linear functions, so no sign changes.
    pulls = moments.influence[0] @ (rows @ coordinates.to_kept).T
    pulls *= errors / np.maximum(np.linalg.norm(pulls, axis=0), 1e-300)
    return pd.DataFrame(pulls.T @ pulls, functions.names, functions.names)
