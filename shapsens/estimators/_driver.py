"""Running a method: its requests go to the model, and the outputs back to it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from shapsens._data.targets import Outputs, output_names
from shapsens._design.design import Design
from shapsens._inference.shares import Result
from shapsens._monte_carlo.task import Rounds, Task
from shapsens._reporting.joint_rows import JointRows, Sample, own_rows
from shapsens._reporting.outcome import Outcome
from shapsens._typing import Array
from shapsens.estimators._arguments import event_of
from shapsens.estimators._labels import describe
from shapsens.estimators._parameters import Parameters
from shapsens.estimators._routes import Route
from shapsens.estimators._training import take_rows
from shapsens.estimators._unexplained import explain_surrogate
from shapsens.evaluation import Request, Runner, RunStore
from shapsens.methods._events import Event, estimate_event, table_probability
from shapsens.methods._method import Method
from shapsens.methods._table.estimate import estimate_labels
from shapsens.samplers._empirical import TableLaw


def _drive(rounds: Rounds[Result], run: Callable[[list[Request]], list[Array]]) -> Result:
    try:
        requests = next(rounds)
        while True:
            requests = rounds.send(run(requests))
    except StopIteration as stop:
        return stop.value


def _sample(
    joint: JointRows, present: Callable[[Array], Any], result: Result, event: Event | None
) -> Sample:
    """The runs hold raw outputs, but an event's curves are those of its indicator."""
    sample = joint.sample(present, result.surrogate)
    return replace(sample, y=event.indicator(sample.y), blocks=None) if event else sample


def _rounds(route: Route, method: Method, task: Task, event: Event | None) -> Rounds[Result]:
    if route.labels is not None:
        task.y = route.labels
        return estimate_labels(task)
    if route.surrogate is not None and route.outputs is not None:
        return explain_surrogate(method, task, route.surrogate, route.outputs.values)
    return estimate_event(method, task, event) if event else method._estimate(task)


def _run_model(
    route: Route, method: Method, task: Task, options: Parameters, store: RunStore
) -> Outcome:
    assert route.predictor is not None
    joint, event = JointRows(route.law), None if route.outputs else event_of(options)
    with Runner(
        route.predictor,
        route.present or route.law.present,
        store=store,
        salt=route.law.salt,
        limit=task.budget,
        batch_size=options.batch_size,
        n_jobs=options.n_jobs,
        on_failure=options.on_failure,
        memory=options.memory if route.surrogate is None else None,
        model_version=route.model_version,
        verbose=options.verbose,
        tol=task.tol if task.n_samples is None else None,
    ) as runner:
        task.report = runner.report

        def run(requests: list[Request]) -> list[Array]:
            if route.outputs is None and route.labels is None:
                return joint.keep_outputs(requests, runner.run(joint.watch(requests)))
            return runner.run(requests)

        result = _drive(_rounds(route, method, task, event), run)
    one_output = runner.output_ndim == 1
    names = None if one_output else output_names(len(result.constant), runner.output_names)
    outcome = Outcome(method, task, result, names, runner.n_evaluations, runner.n_failed)
    outcome.model, outcome.event = route.model, event
    if one_output and route.predictor.output_names:
        outcome.only_output = route.predictor.output_names[0]
    if route.labels is not None and isinstance(route.law, TableLaw):
        outcome.sample, outcome.of_labels = partial(own_rows, route.law, route.labels), True
        result.notes.append(describe(cross_fitted=route.model is not options.model))
    elif joint.has_draws:
        outcome.sample = partial(_sample, joint, route.law.present, result, event)
    return outcome


def run_route(
    route: Route, method: Method, task: Task, options: Parameters, store: RunStore
) -> Outcome:
    """Estimate with the route's model or surrogate or, if it has neither, from its outputs."""
    if route.outputs is None:
        return _run_model(route, method, task, options, store)
    assert isinstance(route.law, TableLaw)
    y = route.outputs.values
    if route.surrogate is None:
        task.y = y
        outcome = Outcome(method, task, _drive(method._estimate(task), lambda requests: []), None)
    else:
        outcome = _run_model(route, method, task, options, store)
        outcome.surrogate_name = route.surrogate.name
    outcome.output_names, outcome.sample = route.outputs.names, partial(own_rows, route.law, y)
    outcome.only_output = route.outputs.only
    outcome.event = event_of(options)
    if outcome.event:
        outcome.result.estimates["probability"] = table_probability(y, route.law.table)
    return outcome


def run_design(design: Design, task: Task, outputs: Outputs, event: Event | None) -> Outcome:
    """Estimate from the outputs of a design's runs, in its order and with NaN for failures."""
    manifest, joint = design._manifest, JointRows(task.law)

    def look_up(requests: list[Request]) -> list[Array]:
        positions = manifest.split(requests, np.arange(len(design))[:, None])
        for request, page in zip(requests, positions, strict=True):
            joint.keep_rows(request, page)
        return joint.keep_outputs(requests, manifest.split(requests, outputs.values))

    method, failed = manifest.method(), np.isnan(outputs.values[:, 0])
    result = _drive(
        estimate_event(method, task, event) if event else method._estimate(task), look_up
    )
    outcome = Outcome(method, task, result, outputs.names, len(failed), int(failed.sum()))
    outcome.event = event
    if joint.has_draws:
        # Taken at once, as the design's rows are the user's to change.
        sample = _sample(joint, lambda places: take_rows(design.X, places[:, 0]), result, event)
        outcome.sample = lambda: sample
    return outcome
