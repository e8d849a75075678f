//! Builds the indexes of a table that has shrunk anew. Where that would take more than a short step, a deputy does
//! it concurrently.

use crate::hints::duties::Subject;
use crate::pg::{InUse, IndexFile, MINUTE, Space, Time};
use std::collections::HashMap;

/// A file of up to this many pages is not worth a lock.
pub(super) const SMALL: u32 = 32;
/// The largest table that an index is built from while it is locked, and the most that its rows may fill.
const MOST_PAGES_INDEXED: u32 = 2_048;
const MOST_USED_PAGES_INDEXED: u32 = 512;
/// Other errands wait for the deputy, so it leaves the indexes of a larger table alone.
const MOST_PAGES_INDEXED_BY_DEPUTY: u32 = 1 << 17;
/// A long transaction makes a concurrent build fail, after most of its work.
const ASK_AGAIN_AFTER: i64 = 10 * MINUTE;

#[derive(Default)]
pub(super) struct Rebuilder {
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

pub(super) enum Progress {
    None,
    Made,
    AwaitsDeputy(Subject),
}

/// Whether the extension made it, so that its size and the time to build it are in proportion to its table.
fn is_ours(index: &str) -> bool {
    const TABLES: &str = include_str!("../../../sql/tables.sql");
    let Some(name) = index.strip_prefix("scheduler.") else {
        return index.starts_with("pg_toast.");
    };
    // The server names the index of a constraint.
    let is_of = |table: &str| TABLES.contains(&format!("TABLE scheduler.{table} ("));
    name.strip_suffix("_pkey").or(name.strip_suffix("_name_key")).is_some_and(is_of)
        || TABLES.contains(&format!("INDEX {name} ON"))
}

impl Rebuilder {
    /// Of the table's pages, its rows fill `in_use`, and with the present traffic it has a use for `needed`.
    pub fn step(&mut self, space: Space, in_use: u32, needed: u32) -> Result<Progress, InUse> {
        let pages = space.pages();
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
            indexes.retain(|index| {
                index.is_btree && is_ours(&index.name) && index.pages > needed.saturating_add(needed / 4)
            });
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
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_index_is_not_ours_for_having_a_name_like_ours() {
        let is_ours = |name| super::is_ours(&format!("scheduler.{name}"));
        assert!(["_done_pkey", "_done_shelf", "_job_ready", "_schedule_name_key"].into_iter().all(is_ours));
        assert!(
            !["_done_payload_idx", "_job_read", "_job_worker_key", "_mine_pkey", "mine"]
                .into_iter()
                .any(is_ours)
        );
        assert!(super::is_ours("pg_toast.pg_toast_16400_index"));
    }
}
