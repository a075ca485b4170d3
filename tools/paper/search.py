"""The two benchmarks for a sequence's efficiency: simulated annealing and the exact optimum."""

import math
import random
from collections import Counter, defaultdict
from datetime import timedelta
from itertools import combinations, pairwise

from bncd import efficiency

# The paper's cooling schedule, which lasts 346 steps.
FIRST_TEMPERATURE, COOLING, LAST_TEMPERATURE = 5000, 0.95, 0.0001
UTILITY = {"pe1": lambda x: -1 / x, "pe2": lambda x: -1 / x**2, "ln": math.log, "atan": math.atan}
# The table has three decimal places.
PROVEN_GAP = 1e-5


def anneal(sequence, seed, **dispersion):
    """The best efficiency met while swapping random packets of different batches."""
    generator = random.Random(seed)
    best = current = efficiency(sequence, **dispersion)
    temperature = FIRST_TEMPERATURE
    while temperature > LAST_TEMPERATURE:
        one, other = generator.sample(range(len(sequence)), 2)
        if sequence[one] == sequence[other]:
            continue
        neighbour = list(sequence)
        neighbour[one], neighbour[other] = sequence[other], sequence[one]
        score = efficiency(neighbour, **dispersion)
        if score >= current or generator.random() < math.exp((score - current) / temperature):
            sequence, current, best = neighbour, score, max(best, score)
        temperature *= COOLING
    return best


def optimize(counts, measure, utility, seconds):
    """The best efficiency that the solver finds in the time, and a bound that no sequence can pass.

    Batches with equal counts share their variables. That loses nothing: for a concave utility it is best
    that they keep the same order in every round.
    """
    from ortools.math_opt.python import mathopt

    model, slots = mathopt.Model(), sum(counts)
    occupied, worth = {}, []  # by count, then by round, then by slot
    for count, batches in Counter(filter(None, counts)).items():
        rounds = occupied[count] = [
            {slot: model.add_binary_variable() for slot in range(index, slots - count + index + 1)}
            for index in range(count)
        ]
        for choices in rounds:
            model.add_linear_constraint(sum(choices.values()) == batches)
        for earlier, later in combinations(rounds, 2) if measure == "all-pairs" else pairwise(rounds):
            worth += [UTILITY[utility](distance) * used for distance, used in _pair_up(model, earlier, later)]
    every_round = [choices for rounds in occupied.values() for choices in rounds]
    for slot in range(slots):
        model.add_linear_constraint(sum(choices.get(slot, 0) for choices in every_round) == 1)
    model.maximize(mathopt.fast_sum(worth))

    limits = mathopt.SolveParameters(
        time_limit=timedelta(seconds=seconds), relative_gap_tolerance=0, absolute_gap_tolerance=PROVEN_GAP / 2
    )
    result = mathopt.solve(model, mathopt.SolverType.HIGHS, params=limits)
    found = -math.inf
    if result.has_primal_feasible_solution():
        found = efficiency(
            _read_sequence(occupied, result.variable_values()), measure=measure, utility=utility
        )
    return found, result.termination.objective_bounds.dual_bound


def _pair_up(model, earlier, later):
    """Matches one round's slots with a later one's. Yields each possible pair's distance and variable."""
    leaving, entering = defaultdict(list), defaultdict(list)
    least_distance = min(later) - min(earlier)
    for start in earlier:
        for end in range(start + least_distance, max(later) + 1):
            used = model.add_variable(lb=0, ub=1)
            leaving[start].append(used)
            entering[end].append(used)
            yield end - start, used
    for choices, pairs in ((earlier, leaving), (later, entering)):
        for slot, chosen in choices.items():
            model.add_linear_constraint(sum(pairs[slot]) == chosen)


def _read_sequence(occupied, values):
    owners = {}
    for count, rounds in occupied.items():
        for choices in rounds:
            taken = [slot for slot, chosen in choices.items() if values[chosen] > 0.5]
            owners |= {slot: (count, member) for member, slot in enumerate(taken)}
    batches = sorted(set(owners.values()))
    return [batches.index(owners[slot]) for slot in range(len(owners))]
