"""No role's SQL jobs starve another's."""

from support import run_command


def two_roles(new_cluster, executors):
    cluster = new_cluster(pg_scheduler__max_executors=executors).start()
    hog = cluster.install()
    hog.run("CREATE ROLE ann LOGIN; GRANT USAGE ON SCHEMA scheduler TO ann")
    return hog, cluster.connect(user="ann")


def fill_queues(db, queues, jobs, command):
    db.run(
        """SELECT count(scheduler.enqueue(current_user || q, command => %s))
        FROM generate_series(1, %s) q, generate_series(1, %s)""",
        *(command, queues, jobs),
    )


def test_a_role_with_many_queues_takes_one_turn_like_any_other(new_cluster):
    hog, ann = two_roles(new_cluster, executors=1)
    fill_queues(hog, 300, 5, "SELECT pg_sleep(0.21)")
    hog.until("SELECT count(*) FROM scheduler.jobs WHERE state = 'completed'")
    for _ in range(3):
        hers = run_command(ann, "SELECT 1")
        assert hers.state == "completed"
        ahead = "SELECT count(*) FROM scheduler.jobs WHERE started_at > %s AND started_at < %s"
        assert hog.value(ahead, hers.run_at, hers.started_at) <= 5


def test_executors_are_shared_by_role_and_not_by_queue(new_cluster):
    hog, ann = two_roles(new_cluster, executors=4)
    fill_queues(hog, 30, 50, "SELECT pg_sleep(0.21)")
    fill_queues(ann, 1, 30, "SELECT pg_sleep(0.21)")
    ann.until("SELECT bool_and(state = 'completed') FROM scheduler.jobs")
    start, end = ann.row("SELECT min(started_at), max(started_at) FROM scheduler.jobs")
    meanwhile = "SELECT count(*) FROM scheduler.jobs WHERE queue ~ 'postgres' AND started_at BETWEEN %s AND %s"
    assert 10 < hog.value(meanwhile, start, end) < 70


def test_a_role_whose_long_jobs_hold_most_executors_still_gets_a_turn(new_cluster):
    hog, ann = two_roles(new_cluster, executors=2)
    ann.enqueue(command="SELECT pg_sleep(600)")
    ann.until("SELECT state = 'running' FROM scheduler.jobs")
    fill_queues(hog, 3, 500, "SELECT pg_sleep(0.21)")
    assert run_command(ann, "SELECT 1").state == "completed"
