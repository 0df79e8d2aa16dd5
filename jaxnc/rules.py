"""Choice rules, curves and forcing rules for `jaxnc.Method`."""

from jaxnc._method.rules import (
    Candidates,
    Choice,
    compare_models,
    fletcher_freeman,
    forsgren_murray,
    goldfarb,
    more_sorensen,
    mukai_polak,
    paper_forcing,
    superlinear_forcing,
)

__all__ = [
    "Candidates",
    "Choice",
    "compare_models",
    "fletcher_freeman",
    "forsgren_murray",
    "goldfarb",
    "more_sorensen",
    "mukai_polak",
    "paper_forcing",
    "superlinear_forcing",
]
