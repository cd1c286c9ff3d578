"""Say why a problem has no answer."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from harvestopt.analysis.diagnosis.undefined import FaultSearch
from harvestopt.errors import InfeasibleError, SolveError, UnboundedError
from harvestopt.model.problem import broken_at_start
from harvestopt.paths.optimization.edge import has_edge
from harvestopt.paths.optimization.solve import ENDS
from harvestopt.paths.optimization.study import Study
from harvestopt.wording import paragraph

_REMEDY = "Change the equation or its numbers, or add a bound or a rule that keeps it defined."
_ON_EDGE = (
    "{title}: no equilibrium was found, although the rules can be kept. Some harvests lead to stocks from which they "
    "cannot, and an equilibrium on that edge is not sought. State the least stock that can last as a rule.\n{cause}"
)


@contextmanager
def explained(study: Study, years: int | None = None, end: str = "infinite") -> Iterator[None]:
    """Replace a SolveError from the body of a `with` by one that gives its cause.

    The body solves the `study`'s path with these `years` and this `end`, or with no `years` its steady state. What is
    impossible on its face is refused on entry.
    """
    is_equilibrium = bool(study.problem.regime.given)
    # A game has the constraints of its herd, once for each player.
    study = study.plain
    if years is None:
        _refuse(study, None, end)
    elif end in ENDS:
        years = study.check_years(years)
        _refuse(study, years, end)
    try:
        yield
    except UnboundedError:
        raise
    except SolveError as error:
        if is_equilibrium and end != "free" and has_edge(study):
            cause = "" if isinstance(error, InfeasibleError) else error.notice
            raise SolveError(_ON_EDGE, title=study.title, cause=cause) from error
        if better := _diagnosed(study, years, end, error):
            raise better from error
        raise


def _refuse(study: Study, years: int | None, end: str) -> None:
    """Raise an error if the parameters or the initial stocks rule out every plan."""
    if fault := FaultSearch(study, years, end).at_start(only_negative=True):
        raise SolveError(_undefined(study, fault))
    for rule in study.problem.rules:
        if years and broken_at_start(study.problem, rule):
            refusal = InfeasibleError(
                f"{study.title}: the problem is infeasible. The initial stocks break the rule {rule.name} "
                "in year 0. Loosen the rule, or let it start later."
            )
            raise _diagnosed(study, years, end, refusal) or refusal


def _undefined(study: Study, fault: str, caveat: str = "") -> str:
    return f"{study.title}: an equation cannot be evaluated.\n{fault}\n{paragraph(caveat + _REMEDY)}"


def _diagnosed(study: Study, years: int | None, end: str, error: SolveError) -> SolveError | None:
    """An error that gives the cause of `error`: a certain fault in an equation, a conflict, or else a likely fault."""
    from harvestopt.analysis.diagnosis.conflicts import inquiries
    from harvestopt.analysis.diagnosis.infeasible import account

    # Whatever goes wrong in a diagnosis must not hide the failure that it was to explain.
    with suppress(Exception):
        if fault := FaultSearch(study, years, end).certain():
            return type(error)(_undefined(study, fault))
    with suppress(Exception):
        for inquiry in inquiries(study, years, end, isinstance(error, InfeasibleError)):
            if conflicts := inquiry.conflicts():
                words = account(inquiry, conflicts)
                if years is None or isinstance(error, InfeasibleError) or any(each.horizon for each in conflicts):
                    return InfeasibleError(f"{study.title}: the problem is infeasible.\n{words}")
                # A cycle might still meet the limits that no steady state can.
                return type(error)("{cause}\n{account}", cause=error.notice, account=words)
    with suppress(Exception):
        if fault := FaultSearch(study, years, end).likely():
            caveat = "That is where the search stopped, so it is the likely cause. "
            return type(error)(_undefined(study, fault, caveat))
    return None
