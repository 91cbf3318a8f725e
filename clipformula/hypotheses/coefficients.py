"""Find the coefficients and the terms that users name."""

from collections.abc import Iterable, Sequence

from ..argument_types import Names
from ..design.model_frame import ModelTerms
from ..errors import ClipError, listing, unknown_names
from .names import find_name


def coefficient_names(models: Iterable[ModelTerms]) -> list[str]:
    return list(dict.fromkeys(name for model in models for name in model.coefficients))


def columns_by_term(models: Iterable[ModelTerms]) -> dict[str, list[str]]:
    """List each term's coefficients, over all the models."""
    terms: dict[str, dict[str, None]] = {}
    for model in models:
        names = model.layout.term_names
        for column, coefficient in zip(model.kept, model.coefficients, strict=True):
            terms.setdefault(names[model.layout.owners[column]], {})[coefficient] = None
    return {term: list(columns) for term, columns in terms.items()}


def select_coefficients(test: Names | None, models: Sequence[ModelTerms]) -> list[str]:
    """Resolve `test=`, which may name coefficients and terms, keeping the model's order."""
    terms = columns_by_term(models)
    names = coefficient_names(models)
    if test is None:
        return names
    wanted = [test] if isinstance(test, str) else list(test) if isinstance(test, Iterable) else []
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise ClipError(f"test= takes names of coefficients or terms, among {listing(names)}.")
    choices = terms | {name: [name] for name in names}
    found = {given: find_name(given, choices) for given in wanted}
    if unknown := [given for given, name in found.items() if name is None]:
        if dropped := [name for name in unknown if any(name in model.dropped for model in models)]:
            raise ClipError(
                f"{listing(dropped)} cannot be tested: it is collinear with earlier columns and "
                "was dropped. Remove those from the formula."
            )
        raise unknown_names("coefficient or term", unknown, list(choices))
    chosen = {column for name in found.values() for column in choices[str(name)]}
    return [name for name in names if name in chosen]
