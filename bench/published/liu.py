"""The sections of the page on Liu (2019)."""

from bench import bayes_coverage, follow_up

SECTIONS = {
    "liu-bayes": bayes_coverage.main,
    "liu-direction": bayes_coverage.direction,
    "liu-hazards": follow_up.liu,
}
