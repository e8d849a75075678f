//! Which of a schedule's overdue fires to enqueue. The cost follows those, not the length of an outage.

use super::{Calendar, MICROS, Zone};

/// A fire later than this is missed.
pub const ON_TIME: i64 = 5 * MICROS;
const MOST_CAUGHT_UP: i64 = 1_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Missed {
    Latest,
    All,
    Drop,
}

#[derive(Clone, Copy)]
pub struct Policy {
    pub missed: Missed,
    pub grace: Option<i64>,
    pub starts_at: Option<i64>,
    pub ends_at: Option<i64>,
}

#[derive(Debug, PartialEq)]
pub struct Due {
    /// Oldest first.
    pub fires: Vec<i64>,
    pub dropped: i64,
    pub next: Option<i64>,
}

/// The calendar's fires from `first` on. `first` need not be on the calendar: `run_immediately` is not.
struct Series<'a, Z> {
    calendar: &'a Calendar<Z>,
    first: i64,
    /// The others are all later than this.
    floor: i64,
}

impl<Z: Zone> Series<'_, Z> {
    fn count(&self, after: i64, until: i64) -> i64 {
        i64::from(after < self.first && self.first <= until)
            + self.calendar.count(after.max(self.floor), until)
    }

    fn list(&self, after: i64, until: i64) -> impl Iterator<Item = i64> {
        let first = (after < self.first).then_some(self.first);
        first
            .into_iter()
            .chain(self.calendar.fires(after.max(self.floor)))
            .take_while(move |fire| *fire <= until)
    }

    /// Bisects for the point with `most` fires after it. Each step counts only the part that it cuts off.
    fn newest(&self, after: i64, until: i64, most: i64) -> Vec<i64> {
        let (mut low, mut high, mut beyond_high) = (after, until, 0);
        let mut surplus = if most == 0 { return Vec::new() } else { self.count(after, until) - most };
        while surplus > 0 && low + 1 < high {
            let middle = low + (high - low) / 2;
            match beyond_high + self.count(middle, high) {
                beyond if beyond >= most => (low, surplus) = (middle, beyond - most),
                beyond => (high, beyond_high) = (middle, beyond),
            }
        }
        self.list(low, until).take(most as usize).collect()
    }
}

/// `first` is the fire that the schedule was waiting for, at or before `now`.
pub fn due<Z: Zone>(calendar: &Calendar<Z>, first: i64, now: i64, policy: Policy) -> Due {
    let until = now.min(policy.ends_at.unwrap_or(now));
    let has_not_ended = |fire: &i64| policy.ends_at.is_none_or(|end| *fire <= end);
    let too_late = policy.grace.map_or(first - 1, |grace| (now - grace - 1).max(first - 1));
    let late = (now - ON_TIME - 1).max(too_late);
    let floor = policy.starts_at.map_or(first, |start| first.max(start - 1));
    let second = calendar.next(floor);
    if late < first && first <= until && second.is_none_or(|second| second > now) {
        return Due { fires: vec![first], dropped: 0, next: second.filter(has_not_ended) };
    }
    let series = Series { calendar, first, floor };
    let on_time: Vec<_> = series.list(late, until).collect();
    let most = match policy.missed {
        Missed::All => MOST_CAUGHT_UP,
        Missed::Latest => on_time.is_empty().into(),
        Missed::Drop => 0,
    };
    let mut fires = series.newest(too_late, late.min(until), most);
    fires.extend(on_time);
    Due {
        dropped: series.count(first - 1, until) - fires.len() as i64,
        fires,
        next: calendar.next(now.max(floor)).filter(has_not_ended),
    }
}
