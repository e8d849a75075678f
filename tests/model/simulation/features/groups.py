"""Groups: their limits hold, and a claim that finds nothing has no group to turn to."""

from ..registry import action, check, operation
from ..world import query

RUNNING = """
    SELECT g.group_key, g.concurrency, g.paused, sum(j.cost) AS cost, count(*) AS jobs
    FROM scheduler.groups g JOIN scheduler.jobs j USING (queue, group_key)
    WHERE queue = %s AND state = 'running' GROUP BY 1, 2, 3 HAVING bool_or(j.id = ANY (%s))"""
# A ready job whose group has nothing running, so that no concurrency can hold it back.
CLAIMABLE = """
    SELECT id FROM scheduler.jobs j LEFT JOIN scheduler.groups g USING (queue, group_key)
    WHERE queue = %s AND state = 'ready' AND command IS NULL AND run_at < to_timestamp(%s) AND g.paused IS NOT TRUE
      AND NOT EXISTS (SELECT FROM scheduler.jobs
                      WHERE queue = j.queue AND state = 'running' AND group_key IS NOT DISTINCT FROM j.group_key)"""


@operation(2, "groups")
def configure_group(c):
    name, values = c.choice([("concurrency", [1, 2, 3]), ("weight", [2, 5]), ("paused", [True, False])])
    args = {"reset": [name]} if c.chance(0.3) else {name: c.choice(values)}
    yield c.step("configure_group", c.role(queue := c.queue()), queue=queue, group_key=c.choice("gh"), **args)


@operation(1, "groups")
def limit_every_group(c):
    args = {"reset": ["group_concurrency"]} if c.chance(0.3) else {"group_concurrency": c.choice([1, 2])}
    yield c.step("configure_queue", c.role(queue := c.queue()), queue=queue, **args)


@action
def free_groups(e):
    query(
        e, "SELECT scheduler.configure_group(queue, group_key, paused => false) FROM scheduler.groups WHERE paused"
    )


@check("claim")
def group_limits_hold(e):
    started = [row.id for row in e.result]
    for group in e.db.rows(RUNNING, e.args["queue"], started) if started and e.world.has_verify else []:
        if group.paused or (group.concurrency and group.jobs > 1 and group.cost > group.concurrency):
            yield f"{group} has had a job started"


@check("claim")
def no_group_delays_another(e):
    queue = e.before.queues.get(e.args["queue"])
    is_open = queue and not (queue.paused or queue.concurrency or queue.rate_limit)
    # The ticker may hold a job for a chore, or not have heard of a prepared transaction's.
    is_quiet = e.is_certain and e.started_at > e.world.unnoticed_until and not e.session.transaction
    if e.world.has_verify and not e.result and is_open and is_quiet:
        ready = {job.id for job in e.before.having("ready")}
        if left := ready & set(e.db.column(CLAIMABLE, queue.name, e.before.began_at)):
            yield f"a claim found nothing, beside {e.world.describe(*map(e.world.seen.get, left))}"
