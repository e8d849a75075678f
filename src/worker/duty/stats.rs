//! Adds a queue's newest figures to its rollups. Old ones go when a new one begins, so rest costs no write.

use super::turn::{Gather, Sight, Step, Terms, Turn};
use crate::hints::duties::Subject;
use crate::hints::lines::Line;
use crate::hints::stats::{self, Count, Figures, Measure};
use crate::pg::{Array, DAY, HOUR, MINUTE, Result, Stored, Text, Time, Wait, process};
use crate::queue::LiveQueue;
use crate::store::*;
use crate::{error, record, sql_functions};
use std::collections::BTreeMap;

/// Each period, and how long its rows are kept.
const PERIODS: [(i64, i64); 3] = [(MINUTE, 3 * HOUR), (15 * MINUTE, 2 * DAY), (6 * HOUR, 31 * DAY)];
/// The period of the one row that has a queue's whole life.
const ALL_TIME: i64 = 0;

fn line_of(queue: i64) -> Line {
    Line { database: process::database().to_u32(), table: JOBS.oid().to_u32(), queue, runner: CONSUMERS }
}

pub fn lane_after(lane: i64) -> Option<i64> {
    stats::queue_after(line_of(lane)).into_iter().chain(SPILL_BY_QUEUE.key_after(lane)).min()
}

fn add(queue_id: i64, period: i64, starts_at: Time, kept_until: Time, more: &Figures) {
    let row_of = |figures: Figures| Stat {
        queue_id,
        period,
        starts_at,
        kept_until,
        started: figures.observations(Measure::Wait),
        completed: figures.count(Count::Completed),
        failed: figures.count(Count::Failed),
        dead: figures.count(Count::Dead),
        wait_median: figures.quantile(Measure::Wait, 0.5),
        wait_p95: figures.quantile(Measure::Wait, 0.95),
        run_median: figures.quantile(Measure::Run, 0.5),
        run_p95: figures.quantile(Measure::Run, 0.95),
        figures: figures.stored(),
    };
    let add_more = |row: &mut Stat| {
        let mut figures = Figures::read(&row.figures);
        figures.merge(more);
        *row = row_of(figures);
    };
    let rows = STAT_BY_QUEUE.eq(queue_id).eq(period);
    if rows.clone().eq(starts_at).upsert(|| row_of(Figures::default()), add_more) {
        for expired in rows.rows().take_while(|row| row.kept_until <= starts_at) {
            let _ = STATS.delete(&expired, Wait::Skip);
        }
    }
}

fn start_of(period: i64, time: Time) -> Time {
    time - time.0.rem_euclid(period)
}

/// Figures by queue and minute.
struct Rolling(BTreeMap<(i64, Time), Figures>);

impl Gather for Rolling {
    fn begin(_: Terms) -> Self {
        Self(BTreeMap::new())
    }

    fn end(self) {
        let is_wanted = |((queue, _), _): &((i64, Time), Figures)| LiveQueue::with_id(*queue).is_some();
        for ((queue, minute), figures) in self.0.into_iter().filter(is_wanted) {
            add(queue, ALL_TIME, Time(0), Time::MAX, &figures);
            for (period, keep) in PERIODS {
                let start = start_of(period, minute);
                add(queue, period, start, start + keep, &figures);
            }
        }
    }
}

impl Rolling {
    /// Takes a spilled row, or without one what is in shared memory.
    fn take(&mut self, queue: i64, spill: Option<Stored<Spill>>) -> Step {
        let found = match spill {
            None => stats::take(line_of(queue)),
            Some(spill) if SPILLS.delete(&spill, Wait::Skip).done() => {
                Some((spill.at, Figures::read(&spill.figures)))
            }
            Some(_) => return Step::Locked,
        };
        if let Some((at, figures)) = found {
            self.0.entry((queue, start_of(MINUTE, at))).or_default().merge(&figures);
        }
        Step::Done
    }
}

pub fn roll_up(turn: &mut Turn) -> Result<()> {
    let (queue, from) = (turn.lane, turn.from().key);
    let spills = SPILL_BY_QUEUE.eq(queue).at_least(from).at_most(turn.last_id()).rows();
    turn.each(
        (from <= 0).then_some(None).into_iter().chain(spills.map(Some)),
        |spill| {
            let id = spill.as_ref().map_or(0, |spill| spill.id);
            Sight::due(id, Subject::Row(id))
        },
        |rolling: &mut Rolling, spill| Ok(rolling.take(queue, spill)),
    )
}

record! {
    struct Bucket { measure: Text, up_to: Option<i64>, attempts: i64, total: i64 }
}

sql_functions!(
    fn histograms(figures: Array<i64>) -> Result<Vec<Bucket>> {
        if figures.count() > 2 * stats::FIELDS {
            return Err(error!(PastLimit, "figures has more numbers than there are fields"));
        }
        let (figures, mut buckets) = (Figures::read(&figures), Vec::new());
        for (measure, name) in [(Measure::Wait, "wait"), (Measure::Run, "run")] {
            let total = figures.sum(measure);
            let bucket = |(up_to, attempts)| Bucket { measure: Text::new(name), up_to, attempts, total };
            buckets.extend(figures.cumulative(measure).map(bucket));
        }
        Ok(buckets)
    }
);
