"""Spares Snakemake work that it repeats for every job of a large graph.

They change no plan. Each is left out if Snakemake's internals are not as expected.
"""

import gc
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

# The graph only grows, so searching it for garbage is lost time.
OBJECTS_PER_COLLECTION = 1_000_000
FUNCTIONS_REMEMBERED = 1024  # Far more than the rules have; a few are made anew for each job.


def take(workflow: Any) -> None:
    dag = workflow.dag
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    for shortcut in (_check_each_script_once, _inspect_each_function_once, _name_logs_once):
        with suppress(ImportError, AttributeError):
            shortcut()
    with suppress(AttributeError):
        dag.output_index.match_producers = cache(dag.output_index.match_producers)
    with suppress(AttributeError):
        if workflow.dryrun and not workflow.deployment_settings.deployment_method:
            dag.update_conda_envs = lambda: None  # It works out every job's parameters.
        if not any(file.is_directory for rule in workflow.rules for file in rule.output):
            dag.check_directory_outputs = lambda: None


@cache
def _check_each_script_once() -> None:
    from snakemake.dag import ScriptProcessor

    check, checked = ScriptProcessor.process_job, set()

    def process_job(processor: Any, job: Any) -> None:
        key = type(processor), job.rule
        if key not in checked or "{" in str(job.rule.script or job.rule.notebook):
            checked.add(key)
            check(processor, job)

    ScriptProcessor.process_job = process_job  # type: ignore[method-assign, assignment]


@cache
def _inspect_each_function_once() -> None:
    from snakemake import common, rules

    remembered = lru_cache(FUNCTIONS_REMEMBERED)(common.get_function_params)
    common.get_function_params = rules.get_function_params = remembered


def _name_logs_once() -> None:
    """To check that a job's log and benchmark can be named, Snakemake names them a second time."""
    from snakemake.jobs import Job

    if hasattr(Job, "is_valid") and hasattr(Job, "products"):
        Job.is_valid = Job.products  # type: ignore[method-assign, assignment]
