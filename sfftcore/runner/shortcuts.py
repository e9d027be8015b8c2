"""Remembers answers that Snakemake works out again for every job of a large graph.

They change no plan. Each is left out if Snakemake's internals are not as expected.
"""

from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

FUNCTIONS_REMEMBERED = 1024  # Far more than the rules have; a few are made anew for each job.


def take(dag: Any) -> None:
    for shortcut in (_check_each_script_once, _inspect_each_function_once):
        with suppress(ImportError, AttributeError):
            shortcut()
    with suppress(AttributeError):
        dag.output_index.match_producers = cache(dag.output_index.match_producers)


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
