"""How the package's answer to a case compares with the oracle's."""

import time

from paths.nonconcave import TOLERANCE

import harvestopt

VERDICTS = ("good", "SILENTLY WRONG", "worse, warned", "refused", "out of time", "false alarm", "crashed")
"""A false alarm is a right answer that fails a check, or comes with any doubt but `local_search`."""
SUSPECT = 1e-2
"""So far above the oracle, either its plan is poor or the answer is not feasible."""


def judge(case, bounds, check=True):
    """Yield the verdict, its details and the seconds of the solve; and again after the checks, if they are wanted."""
    started = time.process_time()
    try:
        answer = case.model().policy() if case.shock else case.model().path(years=30)
    except harvestopt.HarvestoptError as error:
        yield "refused", str(error), time.process_time() - started
        return
    seconds = time.process_time() - started
    shortfall = case.shortfall(answer.present_value, bounds)
    doubts = {notice["code"] for notice in answer.notices if notice["kind"] == "doubt"}
    details = f"{answer.present_value:.9g} against {sum(bounds):.9g} ({-shortfall:+.1e}) {' '.join(sorted(doubts))}"
    if shortfall < -SUSPECT:
        details += " FAR ABOVE THE ORACLE"
    if any(case.floors) and is_doomed(case, answer):
        verdict, details = "SILENTLY WRONG", f"{details} (its last stocks cannot keep the floor)"
    elif (abs(shortfall) if case.shock else shortfall) > TOLERANCE:
        verdict = "worse, warned" if doubts - {"approximate_prices"} else "SILENTLY WRONG"
    else:
        verdict = "false alarm" if doubts - {"local_search"} else "good"
    if check:
        yield "out of time" if verdict == "good" else verdict, f"{details} (the checks did not end)", seconds
        if failures := failed_checks(answer):
            verdict, details = "false alarm" if verdict == "good" else verdict, "; ".join([details, *failures])
    yield verdict, details, seconds


def is_doomed(case, path):
    """Whether a path's last stocks lie outside the viability kernel, by more than a millionth."""
    last = [path.final_stocks[stock.name] * (1 + 1e-6 * bool(stock.floor)) for stock in case.stocks]
    return not case.is_viable(last)


def failed_checks(answer):
    try:
        rows = [row for row in answer.check().to_dict()["checks"] if row["verdict"] == "fail"]
    except Exception as error:
        return [f"check raised {error!r}"]
    return [f'"{row["check"]}" fails at {row["name"]}, year {row["year"]}, by {row["residual"]}' for row in rows]
