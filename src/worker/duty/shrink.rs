//! Gives back the disk that a burst took, once autovacuum has emptied it and the database is quiet.
//!
//! For each table: cut off its empty end, move the rows that are in the way and have a deputy vacuum their
//! old places, cut again, and build the indexes anew. Each turn takes one short step.

use super::rebuild::{Progress, Rebuilder, SMALL};
use super::turn::{Manner, Step, Turn};
use crate::hints::duties::{Mark, Start, Subject};
use crate::pg::command::Command;
use crate::pg::{
    InUse, IndexFile, Json, MILLISECOND, MINUTE, Move, Result, SECOND, Space, Time, settings, transaction,
};
use crate::store::*;
use std::collections::HashMap;

const PAGES_CUT_AT_ONCE: u32 = 512;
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
    /// By table, and whether it is for its TOAST table.
    moves: HashMap<(usize, bool), Moving>,
    rebuilder: Rebuilder,
}

enum Moving {
    Active(Move),
    EndedAt(Time),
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

    fn move_rows(
        &mut self,
        file: (usize, bool),
        space: &Space,
        goal: u32,
    ) -> std::result::Result<Progress, InUse> {
        let (table, is_toast) = file;
        let Some(rows) = Space::of(TABLES[table], false) else { return Ok(Progress::None) };
        let moving = self.moves.entry(file).or_insert(Moving::EndedAt(Time::MIN));
        // Finding the values' rows means reading the table, which is not worth it if that is the larger.
        let is_worthwhile = !is_toast || rows.pages() < space.pages();
        if matches!(moving, Moving::EndedAt(time) if Time::now() - *time >= MOVE_AGAIN_AFTER && is_worthwhile)
        {
            *moving = Moving::Active(if is_toast { Move::of_values() } else { Move::of_rows() });
        }
        let Moving::Active(work) = moving else { return Ok(Progress::None) };
        if !work.step(&rows, space, goal)? {
            return Ok(Progress::Made);
        }
        *moving = Moving::EndedAt(Time::now());
        Ok(Progress::AwaitsDeputy(Subject::Row(table as i64)))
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
        if is_oversized {
            match self.move_rows((table, is_toast), &space, goal)? {
                Progress::None => {}
                progress => return Ok(progress),
            }
        }
        self.rebuilder.step(space, in_use, needed)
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
