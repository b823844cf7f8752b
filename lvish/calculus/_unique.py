"""`unique` by the rewriting of Figure 10: every term is handed its path in the tree of forks."""

from collections.abc import Iterator

from ._terms import (
    App,
    Convert,
    Get,
    Lambda,
    Put,
    States,
    Term,
    Unique,
    Var,
    require_closed,
)

# A path is `_ROOT`, or a turn and a path as the pair `λcons. cons {turn} path`.
_ROOT = Lambda("nil", States("root"))
_TURNS = {States(turn): turn for turn in "LRJ"}


def rewrite_unique(term: Term) -> Term:
    """Return `term` rewritten by Figure 10 and applied to the empty path.

    A term with no `unique` in it is returned as it is.
    """
    require_closed(term)
    inside = list(_subterms(term))
    if Unique() not in inside:
        return term
    taken = {each.parameter for each in inside if isinstance(each, Lambda)}
    p = Var(next(name for n in range(len(taken) + 1) if (name := f"p{n}") not in taken))

    def turn(which: str) -> Term:
        return Lambda("cons", App(App(Var("cons"), States(which)), p))

    def rewrite(term: Term) -> Term:
        body: Term
        match term:
            case Unique():
                body = Convert(p)
            case Lambda(name, inner):
                body = Lambda(name, rewrite(inner))
            case App(left, right) | Put(left, right) | Get(left, right):
                body = type(term)(App(rewrite(left), turn("L")), App(rewrite(right), turn("R")))
                if isinstance(term, App):
                    body = App(body, turn("J"))
            case _:
                body = term.with_parts(*[App(rewrite(part), p) for part in term.parts])
        return Lambda(p.name, body)

    return App(rewrite(term), _ROOT)


def element_of(path: Term) -> States | None:
    """Convert a path to a set of one string, such as `{{'JRL'}}`. None if it is not a path."""
    turns = ""
    while path != _ROOT:
        match path:
            case Lambda("cons", App(App(Var("cons"), States() as turn), rest)) if turn in _TURNS:
                turns, path = _TURNS[turn] + turns, rest
            case _:
                return None
    return States(frozenset([turns]))


def _subterms(term: Term) -> Iterator[Term]:
    pending = [term]
    while pending:
        yield (term := pending.pop())
        pending += term.parts
