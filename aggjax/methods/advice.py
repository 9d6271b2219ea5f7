"""Which methods offer to replace one whose answer cannot be trusted."""

from ..model.equations import Equations
from ..modules import list_subclasses
from ..propagation.driver import Cells
from .gaussian.method import GaussianMethod
from .method import Method


def list_offers(method: Method, failure: str, equations: Equations, cells: Cells) -> list[str]:
    """The most accurate, and the quickest.

    A method that is random is so slow that it is only the last resort.
    """
    kinds = [kind for kind in list_subclasses(Method).values() if kind.takes_memory or not equations.has_memory]
    kinds.sort(key=lambda kind: not kind.is_exact)
    accurate = [kind for kind in kinds if not kind.is_random and not issubclass(kind, GaussianMethod)]
    quick = [kind for kind in kinds if issubclass(kind, GaussianMethod)]

    def ask(kinds: list) -> list[str]:
        offers = (kind.offer_replacement(method, failure, equations, cells) for kind in kinds)
        return [offer] if (offer := next(filter(None, offers), None)) else []

    return ask(accurate) + ask(quick) or ask([kind for kind in kinds if kind.is_random])
