"""Snakemake's logger plugin: its events become a progress bar, warnings and errors."""

import logging
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from snakemake.logging import ColorizingTextHandler, DefaultFilter, DefaultFormatter, logger
from snakemake.settings.enums import Quietness
from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent

from sfftcore.runner import forecast, outcome, startup
from sfftcore.runner.console import screen
from sfftcore.runner.job import INTERRUPTED
from sfftcore.runner.progress import Tally, in_words

NAME = "sfft-survey"
PLAIN_LINE_SECONDS = 60  # Without a terminal: a line for each new stage, and else one in this time.
LISTED_PAIRS = 100  # A dry run of more prints over 10,000 lines, in a third of its time.
# Of Snakemake's remarks, those that explain a long wait or an end.
PASSED_ON = (
    "Creating conda environment",
    "Pulling ",
    "Will exit after",
    "Nothing to be done",
)
IN_THE_TABLE = ("BAD SUBTRACTION", "PARTIAL")  # Warnings that the table of pairs gives anyway.


class LogHandler(LogHandlerBase):
    """Until jobs are to be run it prints as Snakemake does, so that `--dag` and the like work."""

    writes_to_stream = has_filter = has_formatter = True
    writes_to_file = needs_rulegraph = False

    def __post_init__(self) -> None:
        self.tally: Tally | None = None
        settings: Any = self.common_settings
        stream = sys.stdout if settings.stdout else sys.stderr
        self._usual = ColorizingTextHandler(settings.nocolor, stream, DefaultFormatter())
        self._usual.addFilter(DefaultFilter(None, False, False, False, False))
        self._slots, self._jobs = 1, dict[int, Any]()
        self._stage, self._fraction = "starting", 0.0
        self._stages, self._printed = set[str](), 0.0  # Of the plain lines so far.
        self._guard = threading.Lock()  # The bar is drawn from another thread.

    def emit(self, record: Any) -> None:
        event, text = getattr(record, "event", None), record.getMessage()
        if event == LogEvent.WORKFLOW_STARTED:
            self._begin()  # Its own text is 17 lines on the machine.
        elif screen.log is None:
            if not text.startswith("Assuming unrestricted"):
                self._usual.handle(record)
        elif event in (LogEvent.JOB_INFO, LogEvent.JOB_FINISHED, LogEvent.JOB_ERROR):
            self._follow(event, record)
        elif event == LogEvent.RESOURCES_INFO:
            self._slots = getattr(record, "cores", getattr(record, "nodes", self._slots))
        elif event == LogEvent.RUN_INFO and startup.current:
            counts = {rule: count for rule, count in record.stats.items() if rule != "total"}
            expected = forecast.seconds_per_job(startup.current.plan, self._slots)
            self.tally = Tally(counts, expected, self._slots, record.created)
        elif record.levelno >= logging.ERROR:
            outcome.faults.append(text)
        elif record.levelno == logging.WARNING:
            screen.warn(text.strip())
        elif text.startswith("Terminating processes on user request"):
            outcome.faults.append(INTERRUPTED)
        elif text.startswith(PASSED_ON):
            screen.say(text)

    def _begin(self) -> None:
        settings: Any = self.common_settings
        if not settings.dryrun:
            self._take_over()
        elif startup.current and len(startup.current.plan.pairs) > LISTED_PAIRS:
            screen.say("This survey is large, so its jobs are only counted. --verbose lists them.")
            settings.quiet = {Quietness.RULES, Quietness.PROGRESS}

    def _take_over(self) -> None:
        files = [each for each in logger.handlers if isinstance(each, logging.FileHandler)]
        if files:  # Or there is no log to divert to, as in a folder that cannot be written to.
            screen.divert(files[0].baseFilename)
            if screen.drawn:
                screen.show_bar(lambda: self.state(time.time()))

    def _follow(self, event: LogEvent, record: Any) -> None:
        if self.tally is None:
            return
        number = record.job_id if event == LogEvent.JOB_FINISHED else record.jobid
        with self._guard:
            if event == LogEvent.JOB_INFO:
                self.tally.start(number, record.rule_name, record.created)
                self._jobs[number] = record
                self._stage = self.tally.stage or self._stage  # It may end before the bar is drawn.
            else:
                self.tally.end(number, record.created, event == LogEvent.JOB_FINISHED)
        if event == LogEvent.JOB_ERROR:
            outcome.faults.append(DefaultFormatter().format(record))
        if event != LogEvent.JOB_INFO and number in self._jobs:
            _pass_on_warnings(self._jobs.pop(number))
        if not screen.drawn:
            self._plain_line(record.created)

    def state(self, now: float) -> tuple[str, float | None, str]:
        if self.tally is None:
            return "planning", None, ""
        with self._guard:
            tally = self.tally
            self._fraction = max(self._fraction, tally.fraction(now))  # A bar never goes back.
            self._stage = tally.stage or self._stage
            jobs = f"{tally.done.total()}/{sum(tally.counts.values())} jobs"
            return (
                self._stage,
                self._fraction,
                f"{jobs}, about {in_words(tally.seconds_left(now))} left",
            )

    def _plain_line(self, now: float) -> None:
        stage, fraction, remark = self.state(now)
        if stage not in self._stages or now - self._printed > PLAIN_LINE_SECONDS:
            self._stages.add(stage)
            self._printed = now
            screen.say(f"{fraction:4.0%} {stage}: {remark}")


def _pass_on_warnings(job: Any) -> None:
    """From the job's log, which also reaches us from a cluster's node."""
    about = " ".join(value for key, value in job.wildcards.items() if key not in ("kind", "tile"))
    for path in job.log:
        with suppress(OSError):
            for line in Path(path).read_text("utf-8", "replace").splitlines():
                text = line.removeprefix("warning: ")
                if text != line and not text.startswith(IN_THE_TABLE):
                    screen.warn(text, about)
