//! Gives back the disk that a burst took, once autovacuum has emptied it and the database is quiet.
//!
//! For each table: cut off its empty end, move the rows that are in the way and have a deputy vacuum their
//! old places, cut again, and build the indexes anew. Each turn takes one short step.

use super::turn::{Manner, Step, Turn};
use crate::hints::duties::{Mark, Start, Subject};
use crate::pg::command::Command;
use crate::pg::{InUse, Json, MILLISECOND, MINUTE, Result, SECOND, Space, Time};
use crate::store::*;
use std::collections::HashMap;

/// A file of up to this many pages is not worth a lock.
const SMALL: u32 = 32;
const PAGES_CUT_AT_ONCE: u32 = 512;
const PAGES_SEARCHED_AT_ONCE: u32 = 16_384;
const BYTES_MOVED_AT_ONCE: usize = 32 << 10;
/// The largest table that an index is built from while it is locked, and the most that its rows may fill.
const MOST_PAGES_INDEXED: u32 = 2_048;
const MOST_USED_PAGES_INDEXED: u32 = 512;
/// Roughly, for telling whether the present traffic would fill a table again.
const IDS_IN_PAGE: i64 = 30;
/// An old snapshot can make moving useless.
const MOVE_AGAIN_AFTER: i64 = 2 * MINUTE;

#[derive(Default)]
pub struct Shrinker {
    /// When the ids were last counted, how many had been handed out, and how many a minute before that.
    traffic: Option<(Time, i64, i64)>,
    /// The table, or its TOAST table, that the last step cut. That goes on down to what it needs.
    cut: Option<(usize, bool)>,
    /// By table: the page that moving has got down to, or when it ended.
    moves: HashMap<usize, Moving>,
    /// By index: its pages at the first look after it was built, since it may need more than its table.
    rebuilt: HashMap<String, Option<u32>>,
}

#[derive(Clone, Copy)]
enum Moving {
    Below(u32),
    EndedAt(Time),
}

enum Progress {
    None,
    Made,
    AwaitsVacuum,
}

impl Shrinker {
    fn ids_in_a_minute(&mut self) -> i64 {
        let (now, ids) = (Time::now(), JOB_IDS.last() + IDS.last());
        let (since, before, rate) = *self.traffic.get_or_insert((now, ids, 0));
        if now - since < 10 * SECOND {
            return rate;
        }
        self.traffic.insert((now, ids, (ids - before) * (MINUTE / SECOND) / ((now - since) / SECOND))).2
    }

    fn move_rows(&mut self, table: usize, space: &Space, goal: u32) -> std::result::Result<Progress, InUse> {
        let top = match self.moves.get(&table) {
            Some(Moving::Below(page)) => space.pages().min(*page),
            Some(Moving::EndedAt(time)) if Time::now() - *time < MOVE_AGAIN_AFTER => {
                return Ok(Progress::None);
            }
            _ => space.pages(),
        };
        let reached = space
            .move_rows(top.saturating_sub(PAGES_SEARCHED_AT_ONCE).max(goal)..top, BYTES_MOVED_AT_ONCE)?;
        let is_over = reached <= goal;
        self.moves.insert(table, if is_over { Moving::EndedAt(Time::now()) } else { Moving::Below(reached) });
        Ok(if is_over { Progress::AwaitsVacuum } else { Progress::Made })
    }

    fn step(&mut self, table: usize, is_toast: bool) -> std::result::Result<Progress, InUse> {
        let Some(space) = Space::of(TABLES[table], is_toast) else { return Ok(Progress::None) };
        let churn = u32::try_from(self.ids_in_a_minute() / IDS_IN_PAGE).unwrap_or(u32::MAX / 4);
        let (pages, in_use) = (space.pages(), space.pages_in_use());
        let needed = churn.saturating_add(in_use);
        let (is_oversized, goal) =
            (pages > SMALL.max(needed.saturating_mul(3)), SMALL.max(needed.saturating_add(needed / 2)));
        let was_cut = self.cut.take_if(|cut| *cut == (table, is_toast)).is_some();
        if (is_oversized || (was_cut && pages > goal)) && space.cut_empty_end(PAGES_CUT_AT_ONCE)? {
            self.cut = Some((table, is_toast));
            return Ok(Progress::Made);
        }
        if is_oversized && !is_toast {
            match self.move_rows(table, &space, goal)? {
                Progress::None => {}
                progress => return Ok(progress),
            }
        }
        if pages > MOST_PAGES_INDEXED || in_use > MOST_USED_PAGES_INDEXED {
            return Ok(Progress::None);
        }
        let mut is_bloated = |(name, pages): &(String, u32)| {
            let least = self.rebuilt.get_mut(name).map_or(0, |least| *least.get_or_insert(*pages));
            *pages > SMALL.saturating_add(needed.max(least.saturating_mul(2)))
        };
        let Some((index, _)) = space.indexes().into_iter().find(|index| is_bloated(index)) else {
            return Ok(Progress::None);
        };
        space.rebuild(&index)?;
        self.rebuilt.insert(index, None);
        Ok(Progress::Made)
    }

    pub fn shrink(&mut self, turn: &mut Turn) -> Result<()> {
        let after = |time| Mark { due: Time::now() + time, from: Start::Beginning };
        // All that a deputy has to do is `vacuum`.
        let tables = if matches!(turn.manner, Manner::Only(_)) { 0..0 } else { 0..TABLES.len() };
        for (table, is_toast) in tables.flat_map(|table| [(table, false), (table, true)]) {
            match self.step(table, is_toast) {
                Ok(Progress::None) => continue,
                Err(InUse) => {
                    turn.come_back(after(5 * SECOND));
                    continue;
                }
                Ok(Progress::Made) => turn.come_back(after(20 * MILLISECOND)),
                Ok(Progress::AwaitsVacuum) => {
                    turn.report.steps.push((0, Subject::Row(table as i64), Step::Slow));
                    turn.come_back(after(SECOND));
                }
            }
            turn.report.tried += 1;
            break;
        }
        Ok(())
    }
}

/// For a deputy, outside any transaction. If it fails, autovacuum is left to do it.
pub fn vacuum(subject: Subject) {
    if let Subject::Row(table) = subject {
        let text = format!(
            "VACUUM (TRUNCATE false, INDEX_CLEANUP on, SKIP_LOCKED) scheduler.{}",
            TABLES[table as usize].name()
        );
        let _ = Command { text: text.as_bytes(), deadline: None }.run(&Json::empty_object(), |_| true);
    }
}
