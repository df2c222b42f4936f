"""What a reader of a run's results must know."""

from typing import Any

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.interpret import Experiment
from wellspec._methods.presets import PRESETS

_SMALL_PANEL = 200
_MOST_NONPOSITIVE = 0.05


def run_warnings(
    found: Experiment, settings: Settings, summary: dict[str, Any], targets: pd.DataFrame, panel_share: float
) -> list[str]:
    """`panel_share` is the measured genes' share of the depth."""
    adjusts, null, genes = PRESETS[settings.method].adjusts, summary["null_check"], len(found.genes.names)
    advice = "Look for a covariate to add." if adjusts else "Try --method calibrated."
    small_panel = found.is_counts and genes < _SMALL_PANEL
    unscaled = int((targets["nonpositive_variance"] > _MOST_NONPOSITIVE).sum())
    notes = {
        "The null check failed: the global test rejects models that are true, so not well-specified says little "
        f"here. {advice}": null and not null["passed"],
        "The input is normalised and has no depth column, so there is no depth adjustment and the null check "
        "cannot see depth.": found.depth is None and not found.is_counts,
        "The input is normalised, so counting noise cannot be allowed for; if these were counts, screen the "
        "counts.": adjusts and not found.is_counts,
        f"Depth is the sum of only {genes} genes, which can itself make them depend on each other; pass whole-cell "
        "totals with --depth-key if you have them.": adjusts and small_panel and 0.9 < panel_share < 1.01,
        f"Cells are scaled by the sum of only {genes} genes, which can itself make them depend on each other and "
        "shift them under a knockdown; --method calibrated can use whole-cell totals.": not adjusts and small_panel,
        f"For {unscaled:,} target(s) over {_MOST_NONPOSITIVE:.0%} of the fitted variances were not positive, which "
        "alone can make the model fail; see nonpositive_variance in targets.csv.": unscaled,
        "The calibrated method's error rates are for its own regressor; with another, true models can fail more "
        "often.": adjusts and settings.regressor is not None,
        f"Blankets were searched in a shortlist of {settings.max_candidates} genes per "
        "target.": summary["shortlist_used"],
    }  # fmt: skip
    notes |= {f"{count:,} cells were left out: {why}.": True for why, count in summary["dropped_cells"].items()}
    return [note for note, applies in notes.items() if applies]
