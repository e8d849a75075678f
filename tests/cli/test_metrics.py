import json
import os
import re
import subprocess

import pytest
from dashboard_support import ODD_NAME, api_at, bury
from support import drain, fill, settle

from harness.cluster import ROOT

RULES, GRAFANA = ROOT / "packaging/prometheus/alerts.yml", ROOT / "packaging/grafana/pg_scheduler.json"


def promtool(*arguments, text=None):
    command = [os.environ.get("PROMTOOL", "promtool"), *arguments]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def page(db, user, dashboard):
    """What a member of pg_monitor gets from a database that has a sample of every metric."""
    db.enqueue(ODD_NAME)
    db.register("s", "@yearly", "q")
    db.run_now("s")
    settle(db)
    fill(db, "q", 4)
    drain(db, "q")
    bury(db, "q", "no")
    db.save_position("t", "c", 0)
    db.until("SELECT max(attempts) = 6 FROM scheduler.queue_histograms WHERE measure = 'run'")
    db.until("SELECT last_success_at FROM scheduler.schedules")
    return api_at(dashboard(user("IN ROLE pg_monitor")))("GET /metrics")


def test_the_monitoring_role_gets_every_documented_metric_in_a_valid_form(page):
    promtool("check", "metrics", text=page)
    lines = page.splitlines()
    assert 'pg_scheduler_jobs{queue="a/b?c=\\"d\\"\\\\\\n<i>",state="ready"} 1' in lines
    assert 'pg_scheduler_health{check="worker"} 0' in lines
    assert 'pg_scheduler_stream_lag{topic="t",consumer="c"} 0' in lines
    for name in ("wait", "run"):
        buckets = re.findall(
            rf'^pg_scheduler_{name}_seconds_bucket{{queue="q",le="(.*)"}} (\d+)', page, re.MULTILINE
        )
        bounds, counts = ([float(bucket[part]) for bucket in buckets] for part in (0, 1))
        assert (bounds[:3], bounds == sorted(bounds), counts == sorted(counts)) == (
            [0.001, 0.0025, 0.005],
            True,
            True,
        )
        assert (buckets[-1], f'pg_scheduler_{name}_seconds_count{{queue="q"}} 6' in lines) == (("+Inf", "6"), True)
        assert float(re.search(rf'{name}_seconds_sum{{queue="q"}} (.*)', page)[1]) > 0

    served = re.findall(r"^# TYPE pg_scheduler_(\w+) (\w+)", page, re.MULTILINE)
    manual = (ROOT / "docs/dashboard.md").read_text()
    assert sorted(served) == sorted(re.findall(r"^\| `(\w+)` \| (counter|gauge|histogram) ", manual, re.MULTILINE))
    used = re.findall(r"pg_scheduler_(\w+?)(?:_bucket)?\b", RULES.read_text() + GRAFANA.read_text())
    assert set(used) - dict(served).keys() == set()


def test_each_alert_fires_on_its_trouble_and_is_documented(tmp_path):
    troubles = {
        "Down": {'up{job="pg_scheduler"}': "0x60"},
        "HealthError": {'pg_scheduler_health{check="ticks"}': "2x60"},
        "HealthWarning": {'pg_scheduler_health{check="ticks"}': "1x60"},
        "ScheduleOverdue": {"pg_scheduler_schedule_overdue": "1x60"},
        "ScheduleFailed": {"pg_scheduler_schedule_failed_total": "3x50 4x10"},
        "ScheduleMissed": {"pg_scheduler_schedule_missed_total": "3x50 4x10"},
        "QueueBehind": {'pg_scheduler_oldest_ready_age_seconds{queue="q"}': "0+60x60"},
        "AttemptsFailing": {"pg_scheduler_attempts_failed_total": "0+40x60"},
        "NewDeadLetters": {'pg_scheduler_jobs{state="dead"}': "3x50 4x10"},
        "StreamBehind": {"pg_scheduler_stream_lag": "2000x60"},
    }
    calm = {
        'up{job="pg_scheduler"}': "1x60",
        'pg_scheduler_health{check="ticks"}': "0x60",
        "pg_scheduler_schedule_failed_total": "3x60",
        'pg_scheduler_oldest_ready_age_seconds{queue="paused"}': "0+60x60",
        'pg_scheduler_queue_paused{queue="paused"}': "1x60",
        'pg_scheduler_queue_paused{queue="q"}': "0x60",
        "pg_scheduler_jobs_completed_total": "0+100x60",
        "pg_scheduler_attempts_failed_total": "0+20x60",
        'pg_scheduler_jobs{state="dead"}': "3x60",
        "pg_scheduler_stream_lag": "9000-10x60",
    }

    def case(series, alerts):
        firing = [{"labels": f'{{alertname="PgScheduler{alert}"}}', "value": 1} for alert in alerts]
        expression = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "interval": "1m",
            "input_series": [{"series": name, "values": values} for name, values in (calm | series).items()],
            "promql_expr_test": [{"expr": expression, "eval_time": "1h", "exp_samples": firing}],
        }

    cases = [case({}, [])] + [case(series, [alert]) for alert, series in troubles.items()]
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": cases}))
    promtool("check", "rules", RULES)
    promtool("test", "rules", tmp_path / "cases.yml")
    manual = (ROOT / "docs/dashboard.md").read_text()
    assert re.findall(r"alert: PgScheduler(\w+)", RULES.read_text()) == list(troubles)
    assert re.findall(r"^\| `PgScheduler(\w+)`", manual, re.MULTILINE) == list(troubles)


def test_the_queries_of_the_grafana_dashboard_are_valid(tmp_path):
    targets = [target for panel in json.loads(GRAFANA.read_text())["panels"] for target in panel["targets"]]
    rules = [
        {"record": f"query{place}", "expr": target["expr"].replace("$__rate_interval", "5m")}
        for place, target in enumerate(targets)
    ]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "grafana", "rules": rules}]}))
    assert len(rules) > 10
    promtool("check", "rules", tmp_path / "rules.yml")
