"""The default method against the best peer, on every problem and budget."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from benchmarks.cases import CASES
from benchmarks.figures import Figures, panels
from benchmarks.fits import INDEX_NAMES, fit, summarise
from benchmarks.markdown import JUDGED, at_least, at_most, number, table
from benchmarks.rivals import RIVALS, base_pairs
from benchmarks.sections.peers import EXTRA_CONTEST, contests
from benchmarks.store import Store
from benchmarks.trials import Record, Trial

_ROUNDING = 1e-20  # Squared errors below this are all drawn at this level.


def default_error(seed: int, problem: str, index: str, budget: int) -> Record:
    case = CASES[problem]()
    if index == "sobol":
        budget = base_pairs(case.d, budget) * (case.d + 2)
    return summarise(fit(case, index, seed, max_evaluations=budget, tol=0), case, index)


def trials(quick: bool) -> Iterator[Trial]:
    for problem, index, budget in contests(quick):
        n_seeds = 1 if quick else 8 if budget < 10_000 else 3 if budget < 100_000 else 2
        yield Trial(default_error, {"problem": problem, "index": index, "budget": budget}, n_seeds)


@dataclass(frozen=True)
class _Contest:
    problem: str
    index: str
    budget: int
    ours: float  # Infinite where shapsens failed.
    peers: dict[str, float]

    @property
    def best_peer(self) -> str:
        return min(self.peers, key=self.peers.__getitem__)

    @property
    def ratio(self) -> float:
        return self.ours / self.peers[self.best_peer]


def _contests(stores: Mapping[str, Store]) -> Iterator[_Contest]:
    for row in stores["comparison"].rows.values():
        problem, index, budget = (row.labels[name] for name in ("problem", "index", "budget"))
        peers = {}
        for peer in RIVALS:
            runs = stores["peers"].select(problem=problem, index=index, peer=peer)
            errors = {run.labels["budget"]: run.mean() for run in runs}
            if spent := max((b for b in errors if b <= budget), default=0):
                peers[peer + "*" * (spent < budget)] = errors[spent]
        if peers:
            yield _Contest(problem, index, budget, np.inf if row.failures else row.mean(), peers)


def _score(results: list[_Contest]) -> Iterator[list[str]]:
    for index in dict.fromkeys(contest.index for contest in results):
        ratios = np.array([contest.ratio for contest in results if contest.index == index])
        wins = f"{INDEX_NAMES[index]}: lower error than the best peer ({sum(ratios < 1)} of "
        yield [f"{wins}{len(ratios)})", *at_least(90, "%").judge(100 * np.mean(ratios < 1))]
        yield [f"{INDEX_NAMES[index]}: worst ratio", *at_most(2).judge(ratios.max())]


def _details(results: list[_Contest]) -> str:
    rows = (
        [c.problem, INDEX_NAMES[c.index], c.budget, c.ours, c.best_peer, c.peers[c.best_peer]]
        for c in results
    )
    return table(["problem", "index", "budget", "shapsens", "best peer", "its error"], rows)


def _ratios(results: list[_Contest]) -> str:
    budgets = sorted({contest.budget for contest in results} - {EXTRA_CONTEST[1]})
    cells: dict[tuple[str, str], dict[int, str]] = {}
    for c in results:
        cell = f"{number(c.ratio)} ({c.best_peer})"
        cells.setdefault((INDEX_NAMES[c.index], c.problem), {})[c.budget] = cell
    rows = ([*key, *map(cells[key].get, budgets)] for key in sorted(cells, key=lambda k: k[0]))
    return table(["index", "problem", *(f"{budget:,} runs" for budget in budgets)], rows)


def _figure(results: list[_Contest], figures: Figures) -> str:
    problems = list(dict.fromkeys(contest.problem for contest in results))
    axes = panels(problems, 4, "model runs", "squared error of the Shapley effects")
    for ax, problem in zip(axes, problems, strict=True):
        shown = [c for c in results if (c.problem, c.index) == (problem, "shapley")]
        shown.sort(key=lambda contest: contest.budget)
        for k, peer in enumerate(RIVALS):
            if points := [(c.budget, c.peers[peer]) for c in shown if peer in c.peers]:
                ax.loglog(*zip(*points, strict=True), ".-", color=f"C{k}", lw=1, label=peer)
        ours = [max(contest.ours, _ROUNDING) for contest in shown]
        ax.loglog([contest.budget for contest in shown], ours, "ko-", ms=4, label="shapsens")
    return figures.embed(axes, "peers", "Squared error against model runs, for each package")


def report(stores: Mapping[str, Store], figures: Figures) -> Iterator[str]:
    results = list(_contests(stores))
    if not results:
        return
    seeds = [len(row) for name in ("comparison", "peers") for row in stores[name].select()]
    yield "## Against other packages"
    yield (
        "A ratio is the squared error of shapsens, with `max_evaluations` set to the budget and "
        "`tol=0`, over that of the best peer on the same problem and budget. Below 1 shapsens is "
        f"ahead. Each error is a mean over at most {max(seeds)} seeds, fewer at large budgets, so "
        "a ratio near 1 is a tie."
    )
    yield table(["measure", *JUDGED], _score(results))
    yield _figure(results, figures)
    yield _ratios(results)
    if extra := [c for c in results if (c.problem, c.budget) == EXTRA_CONTEST]:
        yield f"### Sobol' g at {extra[0].budget:,} runs"
        errors = {"shapsens": extra[0].ours} | extra[0].peers
        yield table(["package", "squared error"], sorted(errors.items(), key=lambda row: row[1]))
    yield "### Where a peer is ahead"
    lost = sorted((c for c in results if c.ratio >= 1), key=lambda contest: -contest.ratio)
    yield _details(lost) if lost else "No peer is ahead on any problem or budget."
