"""A database of its own, in which steps are performed and checked."""

import contextlib
import itertools
import json
import time
from collections import defaultdict

import psycopg

from .event import Event
from .registry import ACTIONS, CHECKS
from .session import Session, Waited
from .snapshot import Snapshot

SETTINGS = {"max_prepared_transactions": 40, "max_worker_processes": 40, "pg_scheduler__max_executors": 16}
ROLES = ["alice", "bob"]
SETUP = """
    GRANT USAGE ON SCHEMA scheduler TO alice, bob;
    CREATE TABLE effects (job text DEFAULT current_setting('application_name'), role name DEFAULT current_user);
    GRANT INSERT ON effects TO alice, bob;
    -- The first thing that a role owns makes its other sessions wait.
    SET ROLE alice; SELECT scheduler.acquire_lock('alice', 'set-up', '1 day');
    SET ROLE bob; SELECT scheduler.acquire_lock('bob', 'set-up', '1 day');
    RESET ROLE; SELECT scheduler.acquire_lock('postgres', 'set-up', '1 day')"""
VERSION = "SELECT extversion FROM pg_extension WHERE extname = 'pg_scheduler'"
NUMBERS = itertools.count()
# How long COMMIT PREPARED may go unnoticed.
SWEEP = 5


class Skip(Exception):
    """The step means nothing here, as happens once others have been taken out."""


class Stuck(Exception):
    """The ticker has left work undone, which every later step would wait for again."""


def prepare(cluster):
    with contextlib.closing(cluster.start().connect()) as admin:
        admin.run("; ".join(f"CREATE ROLE {role} LOGIN" for role in ROLES))
    return cluster


class World:
    def __init__(self, cluster, patience):
        self.cluster, self.patience, self.name = cluster, patience, f"simulation_{next(NUMBERS)}"
        self.sessions, self.prepared, self.facts, self.events = {}, {}, [], []
        # The first failure of each check.
        self.failures = {}
        self.made, self.labels = {}, {}
        # The last row seen of each job, also of those since purged or rolled back.
        self.seen = {}
        # What checks keep that no rollback undoes.
        self.marks = defaultdict(set)
        self.unnoticed_until, self.latest = 0, (None, None)

    def __enter__(self):
        with contextlib.closing(self.cluster.connect()) as admin:
            admin.run(f"CREATE DATABASE {self.name}")
        self.observer = self.cluster.install(self.name)
        self.observer.run(SETUP)
        self.has_verify = self.observer.value(VERSION) != "0.1.0"
        return self

    def __exit__(self, *_):
        for session in self.sessions.values():
            session.client.close()
        for name in self.observer.column("SELECT gid FROM pg_prepared_xacts WHERE database = %s", self.name):
            self.observer.run(f"ROLLBACK PREPARED '{name}'")
        self.observer.close()
        with contextlib.closing(self.cluster.connect()) as admin:
            admin.run(f"DROP DATABASE {self.name} WITH (FORCE)")

    def session(self, name):
        if name not in self.sessions:
            options = "-c statement_timeout=60s -c plan_cache_mode=force_generic_plan -c jit=off"
            self.sessions[name] = Session(self.cluster.connect(self.name, options=options, prepare_threshold=0))
        return self.sessions[name]

    def transactions(self):
        open = [session.transaction for session in self.sessions.values() if session.transaction]
        return open + list(self.prepared.values())

    def facts_of(self, kind):
        """The committed ones."""
        return [fact.data for fact in self.facts if fact.kind == kind]

    def did(self, *calls):
        return [event for event in self.events if event.call in calls]

    def view(self, name):
        """A session's view, which is the last one taken if that was its own."""
        session = self.session(name)
        if self.latest[0] is not session:
            self.latest = (session, Snapshot(session.client, self.has_verify))
        return self.latest[1]

    def wait_for(self, session, condition):
        """The first view that meets the condition, or the last if none has for too long."""
        deadline, pause = max(time.time(), self.unnoticed_until) + self.patience, 0.002
        while not condition(view := Snapshot(session.client, self.has_verify)) and time.time() < deadline:
            time.sleep(pause := min(pause * 1.5, 0.1))
        self.latest = (session, view)
        return view

    def passes(self, moment, view):
        return not any(any(function(self, view)) for function, _ in CHECKS[moment])

    def judge(self, moment, view, when):
        for function, _ in CHECKS[moment]:
            self.report(function, function(self, view), when)

    def look_after(self, event):
        """With no transaction open, lets the ticker finish what a step left it, so that replays agree."""
        if self.transactions() or time.time() < self.unnoticed_until:
            return self.wait_for(event.session, lambda _: True)
        view = self.wait_for(event.session, lambda view: self.passes("soon", view))
        if not self.passes("soon", view):
            self.judge("soon", view, f"at step {event.step.number}")
            raise Stuck
        return view

    def resolve(self, value):
        if isinstance(value, dict):
            return {name: self.resolve(each) for name, each in value.items()}
        if isinstance(value, list):
            return [self.resolve(each) for each in value]
        if not (isinstance(value, str) and value.startswith("#")):
            return value
        if value not in self.made:
            raise Skip
        return self.made[value]

    def label(self, event):
        rows = event.before.jobs | event.after.jobs
        new = sorted(rows.keys() - self.labels.keys())
        if event.call == "enqueue" and event.succeeded:
            new = [event.result] + [id for id in new if id != event.result]
        for place, id in enumerate(new):
            label = f"#{event.step.number}" + (f".{place}" if place else "")
            self.made[label] = id
            self.labels.setdefault(id, label)
        self.seen |= rows

    def perform(self, step):
        try:
            event = Event(self, step, self.resolve(step.args), self.view(step.session))
            event.result = ACTIONS.get(step.call, call)(event)
        except Skip:
            return None
        except Waited as wait:
            event.blockers = wait.blockers
        except psycopg.Error as error:
            event.error, event.message = error.sqlstate or "lost", str(error).splitlines()[0]
        self.events.append(event)
        event.after = self.look_after(event)
        self.label(event)
        if transaction := event.session.transaction:
            transaction.view = event.after
            transaction.events.append(event)
        for moment in ["note", "success", "always"] if event.succeeded else ["always"]:
            for function, calls in CHECKS[moment]:
                if not calls or step.call in calls:
                    self.report(function, function(event) or [], f"at step {step.number}")
        return event

    def report(self, function, problems, when):
        for problem in problems:
            kind, text = problem if isinstance(problem, tuple) else (None, problem)
            name = function.__name__ + (f"/{kind}" if kind else "")
            self.failures.setdefault(name, f"{when}: {text}")

    def describe(self, *jobs):
        return ", ".join(f"{self.labels.get(job.id, job.id)} ({job.state} in {job.queue})" for job in jobs)


def query(event, sql, *values):
    """Runs a statement as the step's role, and returns its rows."""
    with event.session.acting_as(event.role), event.session.never_behind(event.others, event.world.observer):
        return event.db.rows(sql, *values)


def call(event, **more):
    args = event.args | more
    for name in args.keys() & {"flow", "jobs"}:
        args[name] = json.dumps(args[name])
    places = [f'"{name}" => {value if value == "now()" else "%s"}' for name, value in args.items()]
    values = [value for value in args.values() if value != "now()"]
    rows = query(event, f"SELECT * FROM scheduler.{event.call}({', '.join(places)})", *values)
    return (
        rows
        if event.call
        in {"claim", "tick", "read_stream", "enqueue_flow", "enqueue_jobs", "enqueue_many", "backfill"}
        else rows[0][0]
    )
