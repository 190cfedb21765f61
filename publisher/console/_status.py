"""The one line on every page that says what the machine needs, or else what it is doing."""

from dataclasses import dataclass

from publisher.console._context import Context
from publisher.jobs._job import Job
from publisher.jobs._queue import AWAITING_RECORDER
from publisher.jobs._states import BURNING, OPEN, State
from publisher.network.outbound._routes import RouteState


@dataclass(frozen=True)
class StatusLine:
    #: alert, prompt, busy or ready.
    tone: str
    text: str
    open_jobs: int
    path: str = "/queue"


def is_prompt(job: Job) -> bool:
    """Whether a waiting job waits for someone's hands, rather than for its turn."""
    by_itself = job.reason.startswith(("Waiting for ", AWAITING_RECORDER, "More of the study"))
    return job.state == State.WAITING and bool(job.reason) and not (by_itself or job.awaiting)


def status_line(context: Context) -> StatusLine:
    jobs = context.queue.jobs.in_states(OPEN)
    stocks = context.core.runner.board.stocks()
    stuck = [job for job in jobs if job.state in (State.HELD, State.FAILED)]
    decide = {0: "", 1: "1 job needs you."}.get(len(stuck), f"{len(stuck)} jobs need you.")
    if recalled := context.queue.jobs.open_recalls():
        text = f"Job {recalled[0].id} is recalled and needs you: do not hand out its discs."
        return StatusLine("alert", f"{text} {decide}".strip(), len(jobs), f"/jobs/{recalled[0].id}")
    if prompts := [job.reason for job in jobs if is_prompt(job)]:
        return StatusLine("prompt", f"{prompts[0]} {decide}".strip(), len(jobs))
    if problems := context.current_problems():
        first = problems[0].replace(f"{context.home.path}/", "").replace("`", "")
        return StatusLine("alert", f"{decide or 'Attention:'} {first}", len(jobs))
    if stuck:
        reason = stuck[0].reason.split("\n")[0]
        return StatusLine("alert", f"{decide} {reason}", len(jobs), f"/jobs/{stuck[0].id}")
    if failed := len(context.desk.routes.ids([RouteState.FAILED])):
        text = "1 route has failed." if failed == 1 else f"{failed} routes have failed."
        return StatusLine("alert", f"{text} Try again, or cancel.", len(jobs), "/routes")
    if jobs:
        job = next((each for each in jobs if each.state in BURNING), jobs[0])
        doing = f"{job.state.capitalize()}: {job.activity or job.reason or f'job {job.id}'}"
        doing = job.reason if job.awaiting else doing
        return StatusLine("busy", doing, len(jobs))
    for stock in stocks:
        if low := [f"{s.name} {s.amount}" for s in stock.status.supplies if s.low]:
            return StatusLine("prompt", f"{stock.title} is low: {', '.join(low)}.", 0)
    if ready := [each.title for each in stocks if each.status.blanks]:
        return StatusLine("ready", f"Ready to record: {', '.join(ready)}", 0)
    return StatusLine("busy", "No recorder has a blank.", 0)
