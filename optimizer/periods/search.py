"""The default method: ruin part of a draft, rebuild it greedily, and keep the result by annealing.

No choice depends on the clock, so a seed gives the same drafts in the same order on any machine.
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean

from optimizer.periods.building import Builder
from optimizer.periods.draft import Draft
from optimizer.periods.instance import Instance, group_of, members
from optimizer.periods.routing import Bias
from optimizer.planning import Budget

STALL_PER_ITEM = 2
"""A run has stalled after this many rounds without progress for each link, function and demand."""
STALL_ROUNDS = 100, 500
"""The least and the most."""
PATIENCE = 5
"""The search has converged after this many stalls' worth of rounds without a better plan."""
_TEMPERATURE = 1.0
"""In pairs of line cards over one period."""
_TIE_WH = 1e-6

Move = tuple[Draft, Sequence[int], dict[int, Bias]]
"""A ruined draft, the periods to rebuild, and the bias for each."""
Score = tuple[int, float]
"""What is missing, and the energy."""


def _score(draft: Draft) -> Score:
    return draft.missing, draft.energy_wh()


def _better(score: Score, other: Score) -> bool:
    return score[0] < other[0] or (not score[0] and score[1] < other[1] - _TIE_WH)


class Search:
    def __init__(self, instance: Instance, budget: Budget, seed: int) -> None:
        self.instance, self.budget = instance, budget
        self.rng = random.Random(seed)
        self.builder = Builder(instance, self.rng, budget)
        problem = instance.problem
        items = len(problem.cards) + len(problem.functions) + len(problem.demands)
        self.stall = min(max(STALL_ROUNDS[0], STALL_PER_ITEM * items), STALL_ROUNDS[1])
        self.patience = PATIENCE * self.stall
        self.temperature_wh = _TEMPERATURE * fmean(instance.card_pair_w or [0.0]) * fmean(instance.hours)
        self.moves: dict[Callable[[Draft], Move | None], float] = {
            self.close_links: 4,
            self.open_links: 1,
            self.reroute_some: 1,
        }
        if len(instance.periods) > 1:
            self.moves[self.imitate] = 1
        if problem.functions:
            self.moves |= {self.move_server: 1.5, self.empty_server: 1, self.move_functions: 1.5}

    def first_draft(self, shared: bool = False, blur: float = 0.0) -> Draft:
        draft, periods = Draft(self.instance, shared), self.instance.periods
        self.builder.place(draft, draft.unplaced, blur=blur)
        bias = self._biases(draft, periods) if blur else dict.fromkeys(periods, self.builder.plain_bias())
        self.builder.route(draft, periods, bias)
        return draft

    def improve(self, draft: Draft, rounds: int | None) -> Draft:
        """The best draft met. A run that stalls gives way to one from that draft, or from a new one."""
        best, best_score = draft, _score(draft)
        done = improved_at = runs = 0
        while True:
            runs += 1
            run_score, run_at = _score(draft), done
            for found, score in self._anneal(draft):
                if done == rounds or done - improved_at >= self.patience or self.budget.spent:
                    return best
                done += 1
                if _better(score, run_score):
                    run_score, run_at = score, done
                if _better(score, best_score):
                    best, best_score, improved_at = found, score, done
                if done % 20 == 0:
                    said = "no plan yet" if best_score[0] else f"best {best_score[1]:,.0f} Wh"
                    self.budget.progress(f"round {done}, {said}")
                if done - run_at >= self.stall:
                    break
            draft = best if runs % 2 else self.first_draft(draft.loads[0].shared, blur=1.0)

    def _anneal(self, draft: Draft) -> Iterator[tuple[Draft, Score]]:
        """The current draft after each round. What improves one period is then tried on the others."""
        score = _score(draft)
        lessons: list[tuple[int, int]] = []
        while True:
            if lessons:
                move = self.imitate(draft, *lessons.pop())
            elif score[0] and self.rng.random() < 0.7:
                move = self.make_room(draft)
            else:
                move = self.rng.choices(list(self.moves), list(self.moves.values()))[0](draft)
            if move:
                trial, periods, bias = move
                rise_wh = _TIE_WH + self.temperature_wh * self.rng.expovariate(1) * len(periods) ** 0.5
                most_wh = math.inf if score[0] else score[1] + rise_wh
                built = self.builder.route(trial, periods, bias, most_wh)
                if built and (found := _score(trial)) <= (score[0], most_wh):
                    if len(periods) == 1 and _better(found, score) and not lessons:
                        lessons = [
                            (other, periods[0]) for other in self.instance.periods if other != periods[0]
                        ]
                    draft, score = trial, found
            yield draft, score

    def close_links(self, draft: Draft) -> Move | None:
        """Take a card from a link, or from those of a router, and patch the routes that used it."""
        periods, network = self._some_periods(), self.instance.network
        cards = draft.loads[periods[0]].cards
        awake = [link for link, count in enumerate(cards) if count]
        if not awake:
            return None
        link = self.rng.choice(awake)
        closed = [link]
        node = self.rng.choice(network.arcs[2 * link])
        if self.rng.random() < 0.3:
            closed = [arc >> 1 for _, arc in network.arcs_from[node]]
        hops, radius = self.builder.hops_from(node), self.rng.choice((0, 0, 1, 1, 2, 3))
        forgotten = [
            link for link in awake if any(hops.get(end, math.inf) < radius for end in network.arcs[2 * link])
        ]
        trial, bias = draft.copy(periods), self._biases(draft, periods)
        for period in periods:
            loads, demands = trial.loads[period], 0
            for link in (*closed, *forgotten):
                demands |= loads.users(link)
            bias[period].most_cards = {link: max(0, loads.cards[link] - 1) for link in closed}
            bias[period].cards = [0 if link in forgotten else n for link, n in enumerate(loads.cards)]
            bias[period].routers -= {
                name for name in bias[period].routers if hops.get(name, math.inf) < radius
            }
            loads.remove(demands)
        return trial, periods, bias

    def open_links(self, draft: Draft) -> Move | None:
        """Favour the links round one node, and route the traffic near it again."""
        periods, network = self._some_periods(), self.instance.network
        node = self.rng.choice(network.nodes).name
        near = [node, *(other for other, _ in network.arcs_from[node])]
        opened = {arc >> 1 for _, arc in network.arcs_from[node]}
        trial, bias = draft.copy(periods), self._biases(draft, periods)
        for period in periods:
            loads, demands = trial.loads[period], 0
            for arc in (arc for other in near for _, arc in network.arcs_from[other]):
                demands |= loads.users(arc >> 1)
            bias[period].cards = [count + (link in opened) for link, count in enumerate(loads.cards)]
            bias[period].routers.add(node)
            loads.remove(demands)
        return trial, periods, bias

    def reroute_some(self, draft: Draft) -> Move:
        periods, share = self._some_periods(), self.rng.random()
        trial, bias = draft.copy(periods), self._biases(draft, periods, favour=self.rng.random() < 0.5)
        demands = group_of(n for n in range(len(self.instance.ends)) if self.rng.random() < share)
        for period in periods:
            trial.loads[period].remove(demands)
        return trial, periods, bias

    def imitate(self, draft: Draft, period: int | None = None, model: int = 0) -> Move | None:
        """Route a period afresh, favouring the equipment of another."""
        if period is None:
            period, model = self.rng.sample(self.instance.periods, 2)
        if draft.loads[period].cards == draft.loads[model].cards:
            return None
        trial = draft.copy([period])
        trial.loads[period].remove(-1)
        bias = self._biases(draft, [model])[model]
        bias.model = draft.loads[model] if self.rng.random() < 0.8 else None
        return trial, [period], {period: bias}

    def move_server(self, draft: Draft) -> Move | None:
        """Exchange all functions of a server with those of another, most often one near awake equipment."""
        servers = list(self.instance.problem.servers)
        if not draft.hosted or len(servers) < 2:
            return None
        old = self.rng.choice(list(draft.hosted))
        servers.remove(old)
        awake = [name for name, count in self.rng.choice(draft.loads).links_awake.items() if count] or [old]
        hops = self.builder.hops_from(self.rng.choice(awake))
        new = min(servers, key=lambda name: hops.get(name, math.inf) + 1.5 * self.rng.random())
        moved = {new: draft.hosted[old], old: draft.hosted.get(new, 0)}
        if any(self.instance.server_wh(server, functions) == math.inf for server, functions in moved.items()):
            return None
        trial = draft.copy(self.instance.periods)
        trial.lift(moved[new] | moved[old])
        for server, functions in moved.items():
            for function in members(functions):
                trial.place(function, server)
        return trial, self.instance.periods, self._biases(draft, self.instance.periods)

    def empty_server(self, draft: Draft) -> Move | None:
        """Let a server sleep in one period, or all day. Half the time another is packed afresh as well."""
        if not draft.hosted:
            return None
        server, other = self.rng.choices(list(draft.hosted), k=2)
        functions = draft.hosted[server] & self.rng.choice([-1, self.rng.choice(self.instance.running)])
        if self.rng.random() < 0.5:
            functions |= draft.hosted[other]
        return self._replace(draft, functions, [server] if server != other else [])

    def move_functions(self, draft: Draft) -> Move | None:
        """Place a few functions again, or a few whole chains."""
        chosen = self.rng.choices(range(len(self.instance.demands_of)), k=self.rng.randint(1, 3))
        shunned = [draft.server_of.get(chosen[0], "")] if self.rng.random() < 0.3 else []
        if self.rng.random() < 0.6:
            chosen = [other for function in chosen for other in self.builder.cluster_of[function][0]]
        return self._replace(draft, group_of(chosen), shunned)

    def make_room(self, draft: Draft) -> Move | None:
        """While there is no plan: start again on what is missing, and on a random share of the rest."""
        share, functions = self.rng.random() ** 2, 0
        waiting = [demand for loads in draft.loads for demand in members(loads.waiting)]
        for end in self.instance.ends[self.rng.choice(waiting)] if waiting else ():
            if isinstance(end, int):
                functions |= group_of(self.builder.cluster_of[end][0])
        functions |= group_of(n for n in range(len(self.instance.demands_of)) if self.rng.random() < share)
        trial = draft.copy(self.instance.periods)
        trial.lift(functions if self.rng.random() < 0.6 or draft.unplaced else 0)
        self.builder.place(trial, trial.unplaced, blur=self.rng.choice((0.3, 3.0, 30.0)))
        bias = self._biases(draft, self.instance.periods, favour=False)
        for loads in trial.loads:
            if draft.loads[loads.period].waiting:
                loads.remove(group_of(n for n in loads.routes if self.rng.random() < share**0.5))
            bias[loads.period].crowding = self.rng.choice((1.0, 30.0))
        return trial, self.instance.periods, bias

    def _replace(self, draft: Draft, functions: int, shunned: list[str]) -> Move | None:
        trial = draft.copy(self.instance.periods)
        trial.lift(functions)
        self.builder.place(trial, trial.unplaced, shunned, blur=self.rng.choice((0.001, 0.1, 1.0)))
        if trial.server_of == draft.server_of or len(trial.server_of) < len(draft.server_of):
            return None
        return trial, self.instance.periods, self._biases(draft, self.instance.periods)

    def _some_periods(self) -> list[int]:
        periods = self.instance.periods
        return self.rng.sample(periods, len(periods) if self.rng.random() < 0.25 else 1)

    def _biases(self, draft: Draft, periods: Sequence[int], favour: bool = True) -> dict[int, Bias]:
        """Each period favours what it has awake now, so that a rebuild keeps close to the draft."""
        spread, crowding = self.rng.choice((1.2, 2.0, 4.0, 50.0)), self.rng.choice((0.01, 0.1, 1.0))
        noise = [spread ** self.rng.random() for _ in self.instance.most_cards]
        biases = {}
        for period in periods:
            loads = draft.loads[period]
            routers = {name for name, count in loads.links_awake.items() if count and favour}
            cards = loads.cards if favour else [0] * len(noise)
            biases[period] = Bias(cards, noise, routers, crowding=crowding)
        return biases
