//! The starts within the last period, as a sliding window.

use crate::hints::duties::{Duty, Mark, Start};
use crate::hints::pending;
use crate::pg::lock::Gate;
use crate::pg::{MINUTE, Query, Time};
use crate::store::*;

const MOST_PASSED: usize = 32;
/// Totals this far apart do not say how many starts lie between them.
const BREAK: i64 = 1 << 40;

pub struct Window {
    scope: i64,
    period: i64,
    at: Time,
    total: i64,
    pub used: i64,
    /// When the oldest start leaves it, or one that is added now would.
    pub slides_at: Time,
}

/// Behind many dead rows it goes on after a break, since those may have been rolled back and not pruned.
fn last_total(newest_first: Query<Starts>) -> i64 {
    let nearest =
        newest_first.nearest(MOST_PASSED, |entry| (entry.column::<Time>(1), entry.column::<i64>(2)));
    let Some((at, total)) = nearest else { return 0 };
    newest_first.at_least(at).dirty_rows().next().map_or(total.wrapping_add(BREAK), |(start, _)| start.total)
}

impl Window {
    /// How long the ticker may leave a start that has left the window, to delete many together.
    pub const PRUNED_WITHIN: i64 = MINUTE;

    pub fn gate(scope: i64) -> Gate {
        START_BY_SCOPE.eq(scope).gate()
    }

    pub fn read(scope: i64, period: i64, now: Time) -> Self {
        // Rows from far ahead were written before the clock was corrected.
        let starts = START_BY_SCOPE.eq(scope).at_most(now + MINUTE);
        let mut window = Self { scope, period, at: now, total: 0, used: 0, slides_at: now + period };
        let recent = starts.clone().above(now - period);
        let Some((newest, _)) = recent.clone().backward().dirty_rows().next() else {
            // The total goes on from a start outside the window too, since the period may grow.
            return Self { total: last_total(starts.backward()), ..window };
        };
        (window.at, window.total) = (now.max(newest.at), newest.total);
        if let Some((oldest, _)) = recent.dirty_rows().next() {
            window.used = match newest.total.wrapping_sub(oldest.total) {
                later @ 0..BREAK => later + oldest.count,
                // Or the total began again, after a clock correction or under 0.1.0.
                _ => recent.dirty_rows().map(|(start, _)| start.count).sum(),
            };
            window.slides_at = oldest.at + period;
        }
        window
    }

    /// The gate must have been held since `read`.
    pub fn add(&self, count: i64, now: Time) {
        let at = self.at.max(now);
        let expires_at = at + self.period;
        let total = self.total.wrapping_add(count);
        STARTS.insert(Starts { scope: self.scope, at, total, count, expires_at });
        let mark = Mark { due: expires_at + Self::PRUNED_WITHIN, from: Start::Key(at.0) };
        pending::mark(Duty::PruneStarts, self.scope, mark);
    }
}
