//! Where among all ids those of a queue's completed jobs lie, so that a search can leap over other queues' jobs.

use crate::pg::Array;

/// A smaller gap is cheaper to read than to store.
const SMALLEST_GAP: i64 = 256;

/// Closed ranges that ascend. They only ever cover more.
#[derive(Default)]
pub struct IdRanges(Vec<(i64, i64)>);

impl IdRanges {
    pub const MOST: usize = 8;

    pub fn ranges(&self) -> &[(i64, i64)] {
        &self.0
    }

    /// With too many, the gap that is smallest for its age closes, so the newest jobs stay the easiest to find.
    pub fn cover(&mut self, range: (i64, i64)) {
        self.0.insert(self.0.partition_point(|other| *other < range), range);
        self.0.dedup_by(|next, range| {
            let is_near = next.0.saturating_sub(range.1) <= SMALLEST_GAP;
            range.1 = if is_near { range.1.max(next.1) } else { range.1 };
            is_near
        });
        if let Some(&(_, top)) = self.0.get(Self::MOST) {
            let worth = |place: &usize| {
                let (start, end) = (self.0[*place - 1].1 as f64, self.0[*place].0 as f64);
                (end - start) / (top as f64 - start)
            };
            let place =
                (1..self.0.len()).min_by(|one, other| worth(one).total_cmp(&worth(other))).unwrap_or(1);
            self.0[place - 1].1 = self.0.remove(place).1;
        }
    }

    pub fn stored(&self) -> Array<i64> {
        Array::new(&Vec::from_iter(self.0.iter().flat_map(|(low, high)| [*low, *high])))
    }
}

impl Extend<(i64, i64)> for IdRanges {
    fn extend<I: IntoIterator<Item = (i64, i64)>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.cover(range));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_stay_few_and_keep_every_id_covered() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in (1..40).cycle().take(400) {
            let mut all = IdRanges::default();
            let lows = Vec::from_iter((0..count).map(|_| random.i64(0..99_999)));
            let added = lows.iter().map(|low| (*low, low + low % 7 * (low % 999)));
            added.clone().for_each(|range| all.cover(range));
            assert!(added.into_iter().all(|(low, high)| all.0.iter().any(|it| it.0 <= low && high <= it.1)));
            assert!(all.0.len() <= IdRanges::MOST && all.0.is_sorted_by(|first, second| first.1 < second.0));
        }
    }

    #[test]
    fn a_new_gap_outlives_larger_old_ones() {
        let mut all = IdRanges::default();
        (0..100).map(|night| night * 1_000_000).chain([99_001_000]).for_each(|id| all.cover((id, id)));
        assert_eq!(all.0[IdRanges::MOST - 2..], [(99_000_000, 99_000_000), (99_001_000, 99_001_000)]);
    }
}
