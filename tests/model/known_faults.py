"""Shows that the simulation can fail, by playing it on 0.1.0. It is slow, so pytest runs it only when named."""

import os

import pytest
from simulation.search import Search
from simulation.world import SETTINGS, prepare

SECONDS = float(os.environ.get("SIMULATION_SECONDS", "600"))
SEED = int(os.environ.get("SIMULATION_SEED", "1"))
SHRINK_SECONDS = float(os.environ.get("SIMULATION_SHRINK_SECONDS", "0"))
# Many episodes get stuck here, and each would be waited out.
PATIENCE = 4
AT_LEAST = 10
# The check that fails, and the fault of 0.1.0 that makes it fail.
FAULTS = {
    "replace_makes_the_job_new/attempt": "replace keeps the old attempts",
    "a_superseded_job_never_runs_again": "a superseded payload is retried",
    "only_documented_waits/consumer_for_replace": "a consumer waits for a replace",
    "no_job_goes_before_its_ancestors_end": "run_if 'finished' starts early",
    "a_step_reads_only_what_its_role_may": "a flow reads a result without the right",
    "redrive_revives_only_what_its_role_may": "redrive revives another role's job",
    "jobs_follow_their_queues_max_attempts": "redrive freezes max_attempts",
    "max_pending_holds/enqueue_flow": "a flow exceeds max_pending",
    "longest_backoff_keeps_its_jitter": "backoff_max has no jitter",
    "ready_age_leaves_out_time_blocked": "oldest_ready_age counts time blocked",
    "every_active_schedule_is_planned/after_redrive": "@after stops after a redrive",
    "catching_up_on_a_command_queues_its_runs": "catch_up 'all' runs one fire of a command",
    "an_interval_fires_at_starts_at": "starts_at => now() fires an interval late",
    "only_run_immediately_precedes_starts_at": "run_immediately ignores starts_at",
    "events_are_in_commit_order": "a prepared transaction's event comes late",
}


@pytest.mark.timeout(0)
def test_the_simulation_finds_the_faults_of_the_first_release(released, new_cluster):
    cluster = prepare(new_cluster(released("0.1.0"), **SETTINGS))
    search = Search(cluster, PATIENCE).run(
        SEED, SECONDS, until=lambda failures: all(c in failures for c in FAULTS)
    )
    found = [check for check in search.steps_until if check in FAULTS]
    print(search.summary())
    for check in found:
        seeds = [seed for seed, _, _ in search.failures[check]]
        print(
            f"after {search.steps_until[check]:6} steps, seed {seeds[0]:3}, {len(seeds):3} in all: {FAULTS[check]}"
        )
    print("Not found:", [fault for check, fault in FAULTS.items() if check not in found])
    print("Other checks that failed:", sorted(search.failures.keys() - FAULTS.keys()))
    if SHRINK_SECONDS:
        search.explain_all(list(search.failures), SHRINK_SECONDS)
    assert len(found) >= AT_LEAST
