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

/// Whether it is a B-tree that the extension made, whose size and time to build are in proportion to its table.
fn is_own_btree(index: &IndexFile) -> bool {
    const TABLES: &str = include_str!("../../../sql/tables.sql");
    const CONSTRAINTS: [&str; 4] =
        ["_queue_name_key", "_role_role_key", "_schedule_name_key", "_topic_name_key"];
    index.btree_name.as_deref().is_some_and(|name| {
        index.is_primary || CONSTRAINTS.contains(&name) || TABLES.contains(&format!("INDEX {name} ON"))
    })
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
            indexes.retain(|index| is_own_btree(index) && index.pages > needed.saturating_add(needed / 4));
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

#[cfg(any(test, feature = "pg_test"))]
#[pgrx::pg_schema]
mod tests {
    use crate::pg::Space;
    use crate::store::TABLES;
    use pgrx::{Spi, pg_test};

    #[pg_test]
    fn every_btree_is_ours_but_for_a_dbas_with_a_name_like_ours() {
        Spi::run("SET LOCAL quote_all_identifiers = on; CREATE INDEX ON scheduler._topic (keep)").unwrap();
        // Other tests add indexes to the chores.
        let tables = TABLES.iter().filter(|table| table.name() != "_chore");
        let spaces =
            tables.flat_map(|table| [false, true].map(|is_toast| Space::of(table, is_toast))).flatten();
        let others = spaces.flat_map(|space| space.indexes()).filter(|index| !super::is_own_btree(index));
        assert_eq!(Vec::from_iter(others.filter_map(|index| index.btree_name)), ["_topic_keep_idx"]);
    }
}
