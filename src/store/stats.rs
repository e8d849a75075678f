use crate::hints::stats::Figures;
use crate::pg::{Array, Index, Table, Time};
use crate::record;

record! {
    /// One queue's figures in one period. Only the ticker writes them. The columns before `figures` follow from it.
    pub struct Stat {
        queue_id: i64,
        period: i64,
        starts_at: Time,
        kept_until: Time,
        started: i64,
        completed: i64,
        failed: i64,
        dead: i64,
        wait_median: Option<i64>,
        wait_p95: Option<i64>,
        run_median: Option<i64>,
        run_p95: Option<i64>,
        figures: Array<i64>,
    }
}
pub static STATS: Table<Stat> = Table::new(c"_stat");
/// Queue, period, start.
pub static STAT_BY_QUEUE: Index<Stat> = STATS.index(c"_stat_pkey");

record! {
    /// One call's figures, for which shared memory had no room.
    pub struct Spill { queue_id: i64, id: i64, at: Time, figures: Array<i64> }
}
pub static SPILLS: Table<Spill> = Table::new(c"_stat_spill");
pub static SPILL_BY_QUEUE: Index<Spill> = SPILLS.index(c"_stat_spill_pkey");

impl Figures {
    pub fn read(stored: &Array<i64>) -> Self {
        Self::from_numbers(&Vec::from_iter(stored.elements().into_iter().flatten()))
    }

    pub fn stored(&self) -> Array<i64> {
        Array::new(&self.to_numbers())
    }
}
