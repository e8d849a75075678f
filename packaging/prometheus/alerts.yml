# Alerts on the /metrics of `pg-scheduler dashboard`, scraped as the job "pg_scheduler".
# The thresholds suit queues whose jobs should start within minutes.
groups:
  - name: pg_scheduler
    rules:
      - alert: PgSchedulerDown
        expr: up{job="pg_scheduler"} == 0 or absent(up{job="pg_scheduler"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The dashboard or its database does not answer.

      - alert: PgSchedulerHealthError
        expr: pg_scheduler_health{check!="overdue_schedules"} == 2
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The check {{ $labels.check }} fails. See scheduler.health()."

      - alert: PgSchedulerHealthWarning
        expr: pg_scheduler_health == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The check {{ $labels.check }} has a warning. See scheduler.health()."

      - alert: PgSchedulerScheduleOverdue
        expr: pg_scheduler_schedule_overdue == 1
        labels: {severity: critical}
        annotations:
          summary: "No run of {{ $labels.schedule }} has succeeded within its expect_success_every."

      - alert: PgSchedulerScheduleFailed
        expr: increase(pg_scheduler_schedule_failed_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A run of {{ $labels.schedule }} has failed."

      - alert: PgSchedulerScheduleMissed
        expr: increase(pg_scheduler_schedule_missed_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.schedule }} has missed a fire."

      - alert: PgSchedulerQueueBehind
        expr: pg_scheduler_oldest_ready_age_seconds > 600 unless pg_scheduler_queue_paused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A job in {{ $labels.queue }} has been ready for over 10 minutes."

      - alert: PgSchedulerAttemptsFailing
        expr: >
          rate(pg_scheduler_attempts_failed_total[10m]) > rate(pg_scheduler_jobs_completed_total[10m]) / 3
          and increase(pg_scheduler_attempts_failed_total[10m]) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over a quarter of the attempts in {{ $labels.queue }} fail."

      - alert: PgSchedulerNewDeadLetters
        expr: pg_scheduler_jobs{state="dead"} > pg_scheduler_jobs{state="dead"} offset 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.queue }} has new dead letters."

      - alert: PgSchedulerStreamBehind
        expr: pg_scheduler_stream_lag > 1000 and delta(pg_scheduler_stream_lag[10m]) >= 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.consumer }} is over 1,000 events behind in {{ $labels.topic }}, and is not catching up."
