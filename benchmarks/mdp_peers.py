"""Discounted MDPs, solved by cmdp-lp and by QuantEcon, pymdptoolbox, mdpsolver and Storm.

    python benchmarks/mdp_peers.py [--states 50000 1000000] [--limited 10000] [--seconds 5]

Every solver gets the model in its own form before the clock starts, one thread, and a process of its own.
Each is asked for a policy within 1e-6 of the optimum in every state; cmdp-lp's time includes the proof of
that. Each policy is evaluated afterwards (of Storm, only the mean value is checked), and a peer's time is
that of its fastest method that passes. The second table puts one limit on each model, and compares with
the textbook LP in CVXPY and HiGHS.
"""

import argparse
import contextlib
import math
import multiprocessing
import os
import resource
import signal
import time
import warnings

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
from scipy import sparse  # noqa: E402

from cmdp_lp import mdp  # noqa: E402
from cmdp_lp.bench.mdps import peers  # noqa: E402
from cmdp_lp.bench.mdps.peers import ACCURACY  # noqa: E402
from cmdp_lp.bench.solvers import NotInstalledError  # noqa: E402
from cmdp_lp.formats.mdps.problem import MDPProblem  # noqa: E402


def arrays(targets, chances, rewards, usage):
    """Return a matrix with a row for each pair, from outcomes by state, action and number."""
    states, actions, outcomes = targets.shape
    parts = np.broadcast_to(chances, targets.shape).ravel(), targets.ravel().astype(np.int32)
    starts = np.arange(0, targets.size + 1, outcomes, dtype=np.int32)
    matrix = sparse.csr_matrix((parts[0].copy(), parts[1], starts), shape=(states * actions, states))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, *(np.array(np.broadcast_to(one, (states, actions)), float) for one in (rewards, usage))


def forest(states):
    """pymdptoolbox's example: wait or cut, with a fire one year in ten. The limit is on cutting."""
    targets, rewards = np.zeros((states, 2, 2), np.int32), np.zeros((states, 2))
    targets[:, 0, 0] = np.minimum(np.arange(states) + 1, states - 1)
    rewards[1:, 1], rewards[-1] = 1, (4, 2)
    return arrays(targets, np.array([0.9, 0.1]), rewards, [0, 1])


def grid(states):
    """Moves slip to each side one time in ten, and cost 1 to 2 until the far corner. The limit is on mud."""
    side, rng = math.isqrt(states), np.random.default_rng(0)
    row, column = np.divmod(np.arange(side * side, dtype=np.int32), side)
    ways = [(-1, 0), (0, 1), (1, 0), (0, -1)]
    next_to = [
        (row + down).clip(0, side - 1) * side + (column + right).clip(0, side - 1) for down, right in ways
    ]
    targets = np.stack(next_to, axis=1)[:, (np.arange(4)[:, None] + [0, 1, 3]) % 4]
    rewards, mud = -1 - rng.random((side * side, 1)), rng.random((side * side, 1)) < 0.3
    targets[-1], rewards[-1], mud[-1] = side * side - 1, 0, False
    return arrays(targets, np.array([0.8, 0.1, 0.1]), rewards, mud)


def queue(states):
    """One queue with three speeds of service, which cost more as they rise. The limit is on the fastest."""
    length, speeds = np.arange(states, dtype=np.int32), np.array([0.2, 0.4, 0.6])
    targets = np.repeat((length[:, None, None] + [-1, 0, 1]).clip(0, states - 1), 3, axis=1)
    chances = np.column_stack([speeds, 0.65 - speeds, np.full(3, 0.35)])
    return arrays(targets, chances, -length[:, None] / 100 - np.array([0.0, 0.01, 0.03]), [0, 0, 1])


def random(states):
    """Four actions, each with five random outcomes and a random reward. The limit is on a random cost."""
    rng = np.random.default_rng(0)
    targets, chances = rng.integers(states, size=(states, 4, 5), dtype=np.int32), rng.random((states, 4, 5))
    chances /= chances.sum(axis=2, keepdims=True)
    return arrays(targets, chances, *rng.random((2, states, 4)))


MODELS = {model.__name__: model for model in (forest, grid, queue, random)}


# Each solver takes the arrays, and returns the function that is timed.
def ours(matrix, rewards, discount, size):
    model = mdp.Model(matrix, rewards=rewards, discount=discount)

    def solve():
        answer = model.solve(tolerance=ACCURACY / size)
        return answer.actions, answer.gap

    return solve


def peer(matrix, rewards, discount, adapter, method):
    state, action = np.divmod(np.arange(rewards.size), rewards.shape[1])
    problem = MDPProblem(
        transitions=sparse.csr_array(matrix),
        state=state,
        action=action,
        states=range(len(rewards)),
        actions=range(rewards.shape[1]),
        quantities={"reward": rewards.ravel()},
        objective="reward",
        maximises=True,
        discount=discount,
    )
    return adapter(problem, method) if method else adapter(problem)


PEERS = {
    "QuantEcon": (peers.quantecon, ("mpi", "pi")),
    "pymdptoolbox": (peers.pymdptoolbox, (None,)),
    "mdpsolver": (peers.mdpsolver, ("standard", "gs")),
    "Storm": (peers.storm, ("VALUE_ITERATION", "OPTIMISTIC_VALUE_ITERATION")),
}


def ours_limited(matrix, rewards, discount, usage, bound):
    model = mdp.Model(matrix, rewards=rewards, discount=discount)
    limit = model.quantity(usage) <= bound
    return lambda: model.solve(limit).value


def textbook(matrix, rewards, discount, usage, bound):
    import cvxpy as cp

    states, actions = rewards.shape
    balance = sparse.kron(sparse.eye(states), np.ones((1, actions))) - discount * matrix.T
    x = cp.Variable(rewards.size, nonneg=True)
    constraints = [balance @ x == 1 / states, usage.ravel() @ x <= bound]
    return lambda: cp.Problem(cp.Maximize(rewards.ravel() @ x), constraints).solve("HIGHS")


def timed(prepare, arguments, seconds, cpu):
    """Return the least time of a few runs in a new process, the answer and the peak memory; or why not."""
    # While a timer runs, the CPU clock of a whole process moves only in ticks.
    clock, timer = (time.thread_time, signal.ITIMER_PROF) if cpu else (time.perf_counter, signal.ITIMER_REAL)

    def run(pipe):
        try:
            times, begun = [], clock()
            while len(times) < 5 and clock() - begun < 0.5:
                solve = prepare(*arguments)  # afresh, so that nothing starts from the last answer
                signal.setitimer(timer, seconds)
                start, answer = clock(), solve()
                times.append(clock() - start)
                signal.setitimer(timer, 0)
                del solve
            pipe.send((min(times), answer, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20))
        except NotInstalledError:
            pipe.send(("not installed", None, 0))
        except Exception as error:
            pipe.send((f"failed: {type(error).__name__}", None, 0))

    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=run, args=(theirs,))
    process.start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        process.join()
        late = process.exitcode in (-signal.SIGALRM, -signal.SIGPROF)
        return f"> {seconds:.3g} s" if late else "crashed", None, 0
    finally:
        process.join()


def checked(seconds, error, allowed):
    return seconds if error <= allowed else f"off by {error:.0e}"


def reference(matrix, rewards, discount):
    """Return values from cmdp-lp ten times finer, and their distance from the optimum by a check here."""
    tolerance = ACCURACY / 10 * (1 - discount) / abs(rewards).max()
    values = mdp.Model(matrix, rewards=rewards, discount=discount).solve(tolerance=tolerance).values
    step = (rewards + discount * (matrix @ values).reshape(rewards.shape)).max(axis=1) - values
    return values, abs(step).max() / (1 - discount)


def shown(seconds):
    return (
        seconds
        if isinstance(seconds, str)
        else f"{1e3 * seconds:.3g} ms"
        if seconds < 0.9995
        else f"{seconds:.3g} s"
    )


def ratio(own, others, seconds):
    times = [one for one in others if not isinstance(one, str)]
    if isinstance(own, str) or not (times or any(one.startswith(">") for one in others)):
        return ""
    return f"{min(times) / own:.1f}×" if times else f"> {seconds / own:.1f}×"


def line(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compared(matrix, rewards, discount, options):
    """Return the cells of one row of the first table."""
    given, (right, doubt) = (matrix, rewards, discount), reference(matrix, rewards, discount)

    def by_policy(seconds, pairs):
        values, more = reference(matrix[pairs], rewards.ravel()[pairs, None], discount)
        return checked(seconds, (right - values).max(), ACCURACY + doubt + more)

    own, found, memory = timed(ours, (*given, abs(right.mean())), 600, options.cpu)
    if found is None:
        return [own]
    cap, others = max(options.seconds, 3 * own), []
    for adapter, methods in map(PEERS.get, options.peers):
        tries, left = [], cap
        for method in methods:
            seconds, answer, _ = timed(peer, (*given, adapter, method), left, options.cpu)
            if answer and answer.value is None:
                seconds = by_policy(seconds, answer.occupation[0])
            elif answer:
                seconds = checked(seconds, abs(answer.value - right.mean()), ACCURACY + doubt)
            tries.append(seconds)
            left = left if isinstance(seconds, str) else seconds  # only a faster method matters
        others.append(min(tries, key=lambda one: math.inf if isinstance(one, str) else one))
    own = by_policy(own, np.arange(0, rewards.size, rewards.shape[1]) + found[0])
    return shown(own), f"{found[1]:.0e}", *map(shown, others), ratio(own, others, cap), f"{memory:.1f} GB"


def unlimited(options):
    line("model", "states", "discount", "cmdp-lp", "proven gap", *options.peers, "lead", "peak memory")
    line(*["---"] * (7 + len(options.peers)))
    for states in options.states:
        for name in options.models:
            matrix, rewards, _ = MODELS[name](states)
            for discount in options.discounts:
                line(name, f"{len(rewards):,}", discount, *compared(matrix, rewards, discount, options))


def limited(options):
    line("model", "states", "discount", "cmdp-lp", "textbook LP", "lead")
    line(*["---"] * 6)
    for name in options.models:
        matrix, rewards, usage = MODELS[name](options.limited)
        for discount in options.discounts:
            # Halfway between what the best policy uses and the least that any can.
            model = mdp.Model(matrix, rewards=rewards, discount=discount)
            least = mdp.Model(matrix, costs=usage, discount=discount).solve().value
            given = matrix, rewards, discount, usage, (model.solve().total(model.quantity(usage)) + least) / 2
            own, value, _ = timed(ours_limited, given, 600, options.cpu)
            other, found, _ = timed(textbook, given, options.lp_seconds, options.cpu)
            if None not in (value, found):
                other = checked(other, abs(found - value), 1e-4 * abs(value))
            line(
                name,
                f"{len(rewards):,}",
                discount,
                shown(own),
                shown(other),
                ratio(own, [other], options.lp_seconds),
            )


def warm_up(options):
    """Compile and load everything once, before any process is forked."""
    for model in MODELS.values():
        matrix, rewards, usage = model(900)
        ours_limited(matrix, rewards, 0.99, usage, 80.0)()
    textbook(*forest(10)[:2], 0.9, np.ones(20), 20.0)()
    for adapter, methods in map(PEERS.get, options.peers):
        for method in methods:
            with contextlib.suppress(NotInstalledError):
                peer(*forest(10)[:2], 0.9, adapter, method)()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--states", type=int, nargs="*", default=[50_000], help="sizes with no limit")
    parser.add_argument("--limited", type=int, default=10_000, help="the size with one limit; 0 for none")
    parser.add_argument("--discounts", type=float, nargs="+", default=[0.95, 0.999])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seconds", type=float, default=1.5, help="a peer's time, or 3 times ours if more")
    parser.add_argument("--lp-seconds", type=float, default=6.0, help="the textbook LP's time")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a busy machine")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    warm_up(options)
    if options.states:
        unlimited(options)
        print()
    if options.limited:
        limited(options)


if __name__ == "__main__":
    main()
