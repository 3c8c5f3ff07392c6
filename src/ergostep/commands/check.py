"""`ergostep check`."""

from argparse import Namespace

from ergostep.model.expression import walk
from ergostep.model.text import as_text
from ergostep.pipeline.plan import Plan
from ergostep.report.numbers import duration, plain
from ergostep.resolve.load import read_sources
from ergostep.resolve.runs import has_grid, ladders_of
from ergostep.resolve.study import ModelStudy, SeriesStudy
from ergostep.simulate.printer import NO_VECTOR_FORM

_SHOWN = 6


def main(arguments: Namespace) -> None:
    for source in read_sources(arguments.studies):
        plan = Plan([source])
        first = next(iter(plan.entries.values())).study
        print(f"{source.stem}: the study is valid.")
        if plan.sweeps:
            print(f"It sweeps {len(plan.entries)} points. The first is {first.source.name}.")
        if isinstance(first, SeriesStudy):
            _show_series(first)
        else:
            _show_model(first)
            _show_work(first, plan)


def _show_series(study: SeriesStudy) -> None:
    for file in study.files:
        columns = ", ".join(
            f"{name} from column {i + 1}"
            for name, i in zip(study.observables, file.columns, strict=True)
        )
        print(
            f"  {file.path.name}: {file.key.label}, step {file.step:g}, a row every "
            f"{file.interval:g}; {columns}"
        )


def _show_model(study: ModelStudy) -> None:
    from ergostep.reference.standing import check_standing

    model = study.model
    names = {x: c.name for x, c in zip(model.state, model.coordinates, strict=True)}
    converted = ", converted from Stratonovich" * (study.spec.model.calculus == "stratonovich")
    print(f"\nModel (Ito{converted}), in {model.dimension} dimension{'s' * (model.dimension > 1)}:")
    for i, coordinate in enumerate(model.coordinates[:_SHOWN]):
        noise = "".join(
            f" + ({as_text(c[i], names)}) dW{k}" for k, c in enumerate(model.diffusion, 1) if i in c
        )
        space = f"period {coordinate.period:.10g}" if coordinate.period else "real"
        print(f"  d{coordinate.name} = ({as_text(model.drift[i], names)}) dt{noise}")
        print(f"      {space}, start {coordinate.start:g}")
    if model.dimension > _SHOWN:
        print(f"  and {model.dimension - _SHOWN} more")
    standing = check_standing(model)
    print(f"  {'warning: ' * (standing.holds is False)}{standing.description}")
    print("\nObservables:")
    for name, observable in study.observables.items():
        print(f"  {name} = {as_text(observable.function, names)}")
    if (
        slow := {
            expr.op for expr in walk([*model.drift, *model.diffusion_entries, *study.functions])
        }
        & NO_VECTOR_FORM
    ):
        print(
            f"\nwarning: {', '.join(sorted(slow))} has no vector form, so the simulation will be "
            "slow."
        )


def _show_work(study: ModelStudy, plan: Plan) -> None:
    spec = study.spec
    chosen = f"chosen from {'the spectral gap' if has_grid(study) else 'a pilot run'}"
    print(f"\nSchemes: {'; '.join(key.label for key in ladders_of(study))}")
    print(f"Steps: {', '.join(f'{h:g}' for h in spec.steps)}")
    print(
        f"Replicas: {spec.replicas:,}, each for time {spec.time:g}, with burn-in "
        f"{chosen if spec.burn_in is None else f'{spec.burn_in:g}'}"
    )
    runs = [run for run, _ in plan.runs.values()]
    steps = spec.replicas * sum(run.seconds / run.kernel.seconds for run in runs)
    seconds = max(spec.replicas, 12) * sum(run.seconds for run in runs)
    print(
        f"Work: {plain(steps, 2)} steps in {plan.shard_count:,} simulation jobs, roughly "
        f"{duration(seconds)} of one core."
    )
