//! Gives back the disk that a burst took, once autovacuum has emptied it and the database is quiet.
//!
//! For each table: cut off its empty end, move the rows that are in the way and have a deputy vacuum their
//! old places, cut again, and build the indexes anew. Each turn takes one short step. Where building would
//! take longer than that, a deputy does it concurrently.

use super::turn::{Manner, Step, Turn};
use crate::hints::duties::{Mark, Start, Subject};
use crate::pg::command::Command;
use crate::pg::{
    InUse, IndexFile, Json, MILLISECOND, MINUTE, Result, SECOND, Space, Time, settings, transaction,
};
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
/// Other errands wait for the deputy, so it leaves the indexes of a larger table alone.
const MOST_PAGES_INDEXED_BY_DEPUTY: u32 = 1 << 17;
/// A long transaction makes a concurrent build fail, after most of its work.
const ASK_AGAIN_AFTER: i64 = 10 * MINUTE;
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
    /// By index.
    rebuilds: HashMap<String, Rebuild>,
}

#[derive(Clone, Copy)]
enum Rebuild {
    /// Of a deputy. Success gives the index another OID.
    Asked {
        oid: u32,
        at: Time,
    },
    Done,
    /// Its pages at the first look afterwards, since it may need more than its table.
    Took(u32),
}

#[derive(Clone, Copy)]
enum Moving {
    Below(u32),
    EndedAt(Time),
}

enum Progress {
    None,
    Made,
    AwaitsDeputy(Subject),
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
        Ok(if is_over { Progress::AwaitsDeputy(Subject::Row(table as i64)) } else { Progress::Made })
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
        if pages > MOST_PAGES_INDEXED_BY_DEPUTY {
            return Ok(Progress::None);
        }
        let (mut indexes, is_small) =
            (space.indexes(), pages <= MOST_PAGES_INDEXED && in_use <= MOST_USED_PAGES_INDEXED);
        if indexes.iter().any(|index| index.is_interim) {
            // Until they are gone, another build would only leave one more.
            indexes.retain(|index| index.is_interim);
        } else if !is_small {
            // None of these is that large when it is new, so a ticker that has forgotten it builds none twice.
            indexes.retain(|index| index.is_own_btree && index.pages > needed.saturating_add(needed / 4));
        }
        let Some(index) = indexes.into_iter().find(|index| self.is_due(index, needed)) else {
            return Ok(Progress::None);
        };
        if is_small && !index.is_interim {
            space.rebuild(&index.name)?;
            self.rebuilds.insert(index.name, Rebuild::Done);
            return Ok(Progress::Made);
        }
        space.require_quiet()?;
        self.rebuilds.insert(index.name, Rebuild::Asked { oid: index.oid, at: Time::now() });
        Ok(Progress::AwaitsDeputy(Subject::Index(index.oid)))
    }

    /// Whether the index is to be built again, or dropped. `needed` is the pages that its table needs.
    fn is_due(&mut self, index: &IndexFile, needed: u32) -> bool {
        let least = match self.rebuilds.get(&index.name).copied() {
            Some(Rebuild::Asked { oid, at }) if oid == index.oid => {
                if (Time::now() - at).abs() < ASK_AGAIN_AFTER {
                    return false;
                }
                0
            }
            Some(Rebuild::Asked { .. } | Rebuild::Done) => {
                self.rebuilds.insert(index.name.clone(), Rebuild::Took(index.pages));
                index.pages
            }
            Some(Rebuild::Took(pages)) => pages,
            None => 0,
        };
        index.is_interim || index.pages > SMALL.saturating_add(needed.max(least.saturating_mul(2)))
    }

    pub fn shrink(&mut self, turn: &mut Turn) -> Result<()> {
        let after = |time| Mark { due: Time::now() + time, from: Start::Beginning };
        // All that a deputy has to do is `run_errand`, and that must end before the next step.
        let is_deputys = matches!(turn.manner, Manner::Only(_));
        let is_waiting = turn.aside.values().any(|aside| aside.step == Step::Slow);
        let tables = if is_deputys || is_waiting { 0..0 } else { 0..TABLES.len() };
        for (table, is_toast) in tables.flat_map(|table| [(table, false), (table, true)]) {
            match self.step(table, is_toast) {
                Ok(Progress::None) => continue,
                Err(InUse) => {
                    turn.come_back(after(5 * SECOND));
                    continue;
                }
                Ok(Progress::Made) => turn.come_back(after(20 * MILLISECOND)),
                Ok(Progress::AwaitsDeputy(subject)) => {
                    turn.report.steps.push((0, subject, Step::Slow));
                    turn.come_back(after(SECOND));
                }
            }
            turn.report.tried += 1;
            break;
        }
        Ok(())
    }
}

fn command_for(subject: Subject) -> Option<String> {
    match subject {
        Subject::Row(table) => Some(format!(
            "VACUUM (TRUNCATE false, INDEX_CLEANUP on, SKIP_LOCKED) scheduler.{}",
            TABLES[table as usize].name()
        )),
        Subject::Index(oid) => {
            let IndexFile { name, is_interim, .. } = transaction::run(|| IndexFile::find(oid)).ok()??;
            Some(format!("{} INDEX CONCURRENTLY {name}", if is_interim { "DROP" } else { "REINDEX" }))
        }
        _ => None,
    }
}

/// For a deputy, outside any transaction. If it fails, autovacuum or a later step is left to do it.
pub fn run_errand(subject: Subject) {
    if let Some(text) = command_for(subject) {
        // A DBA's statement that waits for our lock has a snapshot that we wait for. Whoever notices first fails.
        settings::force(c"deadlock_timeout", c"1ms");
        let _ = Command { text: text.as_bytes(), deadline: None }.run(&Json::empty_object(), |_| true);
    }
}
