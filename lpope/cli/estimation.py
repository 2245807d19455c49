"""The commands that estimate from logs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import lpope
from lpope.cli.options import Cluster, Constraints, Gamma, Level, Report, RewardRange
from lpope.cli.output import (
    NO_POLICY,
    Outcome,
    check_outputs,
    interval_record,
    summary,
    table_text,
    tell,
)
from lpope.cli.source import Source
from lpope.cli.wording import with_flags
from lpope.errors import InputError, warn

_POLICY = (
    "A file with the columns state, action and maybe probability; or uniform, logged, optimal."
)


def evaluate(
    source: Source,
    policy: Annotated[list[str], Option("--policy", metavar="POLICY", help=_POLICY)],
    gamma: Gamma,
    constraints: Constraints = None,
    level: Level = 0.95,
    reward_range: RewardRange = None,
    cluster: Cluster = False,
    epsilon: Annotated[
        str | None,
        Option(metavar="STEP", help="Use finite differences with this step, or with auto."),
    ] = None,
    smoothing: Annotated[
        float,
        Option(
            metavar="N",
            help="Start from a model with this many imagined transitions for each pair, and "
            "correct it with the logs.",
        ),
    ] = 0.0,
    folds: Annotated[int, Option(metavar="K", help="Cross-fit the model on K folds.")] = 1,
    seed: Annotated[int, Option(metavar="N", min=0, help="Fixes the folds and resamples.")] = 0,
    baselines: Annotated[
        bool, Option("--baselines", help="Also list importance sampling and other estimators.")
    ] = False,
    report: Report = None,
) -> Outcome:
    """Estimate a policy's value, with an interval.

    The optimal policy must meet any constraints. For a fixed policy, each one is estimated.

    \b
    Examples:
      lpope evaluate logs.csv --policy policy.csv --gamma 0.95
      lpope evaluate logs.csv --policy logged --gamma 1 --constraint "hole <= 0.03" --json
      lpope evaluate logs.csv --policy policy.csv --gamma 0.95 --baselines --report out.html
    """
    from lpope.cli import values
    from lpope.cli.constraints import parse_constraints
    from lpope.estimate import check_level

    if len(policy) > 1:
        raise InputError("evaluate takes one --policy. For several, use lpope compare.")
    check_level(level, "level")
    check_outputs([*source.paths, *policy], report)
    parsed = parse_constraints(constraints)
    step = None if epsilon is None else values.epsilon(epsilon)
    logs = source.read()
    shared: dict[str, Any] = {"gamma": gamma, "reward_range": reward_range, "seed": seed}
    chosen = _once(policy[0])
    result = lpope.evaluate(
        logs,
        chosen,
        constraints=parsed,
        model=partial(lpope.fit, smoothing=smoothing) if smoothing else None,
        folds=folds,
        epsilon=step,
        cluster=cluster,
        **shared,
    )
    text = summary(result, level)
    if parsed and level != 0.95:
        text += "\n  The constraints' intervals and verdicts are at 95%."
    record: dict[str, Any] = interval_record(result, level) | {
        "level": level,
        "effective_sample_size": result.reliability.effective_sample_size,
        "unlogged_share": result.reliability.unlogged_share,
        "constraints": _rows(result.constraints, "limit estimate low high verdict"),
    }
    others = None
    if baselines:
        others = _flagged(lpope.baselines(logs, chosen, **shared))
        # Our row is the estimate above, which may be clustered or corrected.
        ours = next(iter(others.estimates))
        others = replace(others, estimates={**others.estimates, ours: result})
        record["baselines"] = _named(others.estimates, level)
        heading = f"Estimators, with {100 * level:g}% intervals"
        text += "\n" + table_text(heading, record["baselines"])
    if report:
        title = f"{Path(policy[0]).name}, evaluated on {source.name}"
        _report(result, report, title=title, level=level, baselines=others)
    return Outcome(text, record)


def compare(
    source: Source,
    policy: Annotated[
        list[str], Option("--policy", metavar="[NAME=]POLICY", help=f"{_POLICY} Give two or more.")
    ],
    gamma: Gamma,
    level: Level = 0.95,
    reward_range: RewardRange = None,
    cluster: Cluster = False,
    report: Report = None,
) -> Outcome:
    """Compare policies, with paired intervals for their differences.

    \b
    Example:
      lpope compare logs.csv --policy new=policy.csv --policy logged --gamma 0.95
    """
    from lpope.cli.values import named_policies
    from lpope.estimate import check_level

    policies: dict[Any, str] = named_policies(policy)
    if len(policies) < 2:
        raise InputError("compare needs two or more policies. Add one, such as --policy logged.")
    check_level(level, "level")
    check_outputs([*source.paths, *policies.values()], report)
    result = lpope.compare(
        source.read(), policies, gamma=gamma, reward_range=reward_range, cluster=cluster
    )
    values = _named(result.estimates, level)
    differences = [
        {"first": first, "second": second}
        | interval_record(result.difference(first, second), level)
        for first, second in combinations(policies, 2)
    ]
    if report:
        _report(result, report, title=f"Policies compared on {source.name}", level=level)
    tables = (
        table_text(f"Values (gamma {gamma:g}), with {100 * level:g}% intervals", values),
        table_text("Paired differences", differences),
    )
    record = {"level": level, "policies": values, "differences": differences}
    return Outcome("\n".join(tables), record)


def optimize(
    source: Source,
    gamma: Gamma,
    constraints: Constraints = None,
    output: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the policy as .csv, .tsv, .jsonl or .parquet."),
    ] = None,
    confidence: Annotated[
        float | None,
        Option(
            metavar="P",
            help="The chance of certifying an unsafe policy is at most 1 - P.  [default: 0.95]",
        ),
    ] = None,
    plain: Annotated[
        bool,
        Option("--plain", help="The plain LP's optimum on all the logs, with no safety test."),
    ] = False,
    rarest: Annotated[
        float | None,
        Option(
            metavar="P",
            help="The test assumes that no possible outcome is rarer than this. 0 drops the "
            "assumption, and needs more data. By default it is set from the logs.",
        ),
    ] = None,
    seed: Annotated[
        int,
        Option(
            metavar="N",
            min=0,
            help="Fixes the split of the episodes. Trying seeds until one certifies voids the "
            "guarantee.",
        ),
    ] = 0,
    report: Report = None,
) -> Outcome:
    """Learn the best policy that the logs can show to be safe.

    If none can be certified, the best candidate is still shown and saved, and the exit status is 3.

    \b
    Examples:
      lpope optimize logs.csv --gamma 0.95 --constraint "hole <= 0.03" --output policy.csv
      lpope optimize logs.csv --gamma 0.95 --constraint "2*hole + fuel <= 0.5" --plain
    """
    from lpope.cli.constraints import parse_constraints

    if plain and (confidence, rarest) != (None, None):
        raise InputError("--plain has no safety test, so it takes no --confidence or --rarest.")
    check_outputs(source.paths, output, report)
    parsed, logs = parse_constraints(constraints), source.read()
    if confidence is None and not plain:
        confidence = 0.95
    result = lpope.optimize(
        logs, gamma=gamma, constraints=parsed, confidence=confidence, seed=seed, rarest=rarest
    )
    unsafe = bool(parsed) and not result.certified
    if output:
        result.policy.save(output)
        tell(f"Wrote the {'uncertified ' * unsafe}policy to {output}.")
    if report:
        frontier = None
        if parsed:
            frontier = lpope.frontier(logs, parsed[0], gamma=gamma, constraints=parsed[1:])
        _report(result, report, title=f"A policy learned from {source.name}", frontier=frontier)
    record = {
        "certified": result.certified,
        "confidence": result.confidence,
        **interval_record(result.value),
        "constraints": _rows(result.constraints, "limit estimate bound shadow_price certified"),
    }
    return Outcome(summary(result), record, NO_POLICY if unsafe and not plain else 0)


def influence(
    source: Source,
    gamma: Gamma,
    policy: Annotated[str, Option("--policy", metavar="POLICY", help=_POLICY)] = "optimal",
    constraints: Constraints = None,
    epsilon: Annotated[
        str, Option(metavar="STEP", help="The step of the finite differences, or auto.")
    ] = "1e-6",
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Save the table of all distinct transitions.")
    ] = None,
) -> Outcome:
    """Show what moves an estimate, and how stable the LP's basis is.

    Finite differences are set beside the analytic influence function. Every policy gets the exact
    radius of its basis, and the optimal one also gets the bounds K_M, K_b and K_c.

    \b
    Examples:
      lpope influence logs.csv --gamma 0.95 --constraint "hole <= 0.03"
      lpope influence logs.csv --policy policy.csv --gamma 0.95 --output influence.csv
    """
    from lpope.cli import values
    from lpope.cli.constraints import parse_constraints
    from lpope.logs import write_table

    check_outputs([*source.paths, policy], output)
    parsed, step, logs = parse_constraints(constraints), values.epsilon(epsilon), source.read()
    result = lpope.influence(logs, policy, gamma=gamma, constraints=parsed, epsilon=step)
    text, record = summary(result), _fields(result, "value epsilon radius relative_error max_error")
    record["stability"] = None
    if policy == "optimal":
        stability = lpope.basis_stability(logs, gamma=gamma, constraints=parsed)
        text += "\n" + summary(stability)
        record["stability"] = _fields(stability, "bound k_m k_b k_c degenerate")
    elif parsed:
        warn(["--constraint only shapes the optimal policy, and has no effect on this one."])
    if output:
        write_table(result.transitions, output)
        tell(f"Wrote the transitions to {output}.")
    return Outcome(text, record)


def _once(policy: str) -> Any:
    """The policy in a form that can be used twice, which standard input can't."""
    return lpope.Policy(policy) if policy == "-" else policy


def _fields(result: Any, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}


def _rows(table: Any, columns: str) -> list[dict[str, Any]]:
    return [{"name": row.Index, **_fields(row, columns)} for row in table.itertuples()]


def _named(estimates: Mapping[Any, Any], level: float) -> list[dict[str, Any]]:
    return [{"name": name, **interval_record(e, level)} for name, e in estimates.items()]


def _flagged(result: Any) -> Any:
    return replace(result, warnings=tuple(map(with_flags, result.warnings)))


def _report(result: Any, path: Path, **options: Any) -> None:
    lpope.plots.report(_flagged(result), path, **options)
    tell(f"Wrote the report to {path}.")
