//! The entries of a B-tree whose columns are all integers or times, which need no function to be formed or compared.

use super::btree::{self, MOST_KEY_COLUMNS};
use super::leaf::Leaf;
use crate::pg::server::nodes::columns;
use crate::pg::server::record::Cells;
use crate::pg::server::time::Time;
use pgrx::itemptr::item_pointer_to_u64;
use pgrx::pg_sys::{self, Datum, IndexTuple, IndexTupleData, ItemPointerData, Oid, Relation};
use std::cmp::Ordering;

const HEADER: usize = size_of::<IndexTupleData>();
/// A claim's entries in the primary key each go before or after the job's last.
const NEAR: u16 = 2;
/// The server's `datetime_ops` for B-trees.
const TIME_FAMILY: Oid = Oid::from_u32(434);

#[derive(Clone, Copy, Default)]
struct Part {
    /// Of the table.
    column: u8,
    /// Where it is in an entry.
    offset: u8,
    bytes: u8,
    descends: bool,
    type_oid: Oid,
}

impl Part {
    /// # Safety
    /// The entry has this column, and no NULLs.
    unsafe fn read(self, entry: *const IndexTupleData) -> i64 {
        // SAFETY: the caller's promise. Entries are aligned, and so is the offset.
        unsafe {
            let value = entry.byte_add(self.offset.into());
            match self.bytes {
                2 => value.cast::<i16>().read().into(),
                4 => value.cast::<i32>().read().into(),
                _ => value.cast::<i64>().read(),
            }
        }
    }
}

/// Why a leaf has no place for an entry.
pub(super) enum Miss {
    /// It belongs on that page, or beyond.
    FurtherRight(u32),
    /// It takes a change to a list, the order of a NULL, or the check of a key that may be taken.
    ForServer,
}

pub(super) struct IntegerKey {
    parts: [Part; MOST_KEY_COLUMNS],
    width: u8,
    size: u8,
}

/// As the server's `index_form_tuple` would make it.
#[repr(C)]
pub(super) struct Entry {
    header: IndexTupleData,
    values: [u64; MOST_KEY_COLUMNS],
}

impl Entry {
    pub fn size(&self) -> usize {
        self.header.t_info.into()
    }

    pub fn place(&self) -> ItemPointerData {
        self.header.t_tid
    }

    pub fn has_key_of(&self, other: &Self) -> bool {
        self.values == other.values
    }

    pub fn as_tuple(&self) -> IndexTuple {
        std::ptr::from_ref(self).cast_mut().cast()
    }
}

impl IntegerKey {
    /// # Safety
    /// `index` is an open B-tree with key columns only, which are those of its table in `sources`.
    pub unsafe fn of(index: Relation, sources: &[usize]) -> Option<Self> {
        let (mut parts, mut end) = ([Part::default(); MOST_KEY_COLUMNS], HEADER);
        // SAFETY: the caller's promise. The relation has a family and options for each key column.
        unsafe {
            for (place, (column, source)) in columns((*index).rd_att).iter().zip(sources).enumerate() {
                let (bytes, family) = match column.atttypid {
                    pg_sys::INT2OID => (2, pg_sys::INTEGER_BTREE_FAM_OID),
                    pg_sys::INT4OID => (4, pg_sys::INTEGER_BTREE_FAM_OID),
                    pg_sys::INT8OID => (8, pg_sys::INTEGER_BTREE_FAM_OID),
                    pg_sys::TIMESTAMPTZOID => (8, TIME_FAMILY),
                    _ => return None,
                };
                let has_usual_order = *(*index).rd_opfamily.add(place) == family
                    && *(*index).rd_opcintype.add(place) == column.atttypid;
                let offset = has_usual_order.then_some(end.next_multiple_of(bytes))?;
                let descends = *(*index).rd_indoption.add(place) & pg_sys::INDOPTION_DESC as i16 != 0;
                *parts.get_mut(place)? = Part {
                    column: *source as u8,
                    offset: offset as u8,
                    bytes: bytes as u8,
                    descends,
                    type_oid: column.atttypid,
                };
                end = offset + bytes;
            }
        }
        Some(Self { parts, width: sources.len() as u8, size: end.next_multiple_of(8) as u8 })
    }

    fn parts(&self) -> &[Part] {
        &self.parts[..self.width.into()]
    }

    /// `None` if a column is NULL.
    pub fn entry(&self, row: &Cells, place: ItemPointerData) -> Option<Entry> {
        let value = |part: &Part| {
            (!row.nulls[usize::from(part.column)]).then(|| row.values[usize::from(part.column)].value())
        };
        self.form(value, place)
    }

    /// It sorts before every row with those values. `None` unless they are the whole key, with its types, and the
    /// columns after the first `equal` ascend.
    pub fn lowest_entry(
        &self,
        mut values: impl Iterator<Item = (Oid, usize)>,
        equal: usize,
    ) -> Option<Entry> {
        let value = |part: &Part| values.next().filter(|value| value.0 == part.type_oid).map(|value| value.1);
        let entry = self.form(value, ItemPointerData::default())?;
        (values.next().is_none() && self.parts()[equal..].iter().all(|part| !part.descends)).then_some(entry)
    }

    fn form(&self, mut value: impl FnMut(&Part) -> Option<usize>, place: ItemPointerData) -> Option<Entry> {
        let header = IndexTupleData { t_tid: place, t_info: self.size.into() };
        let mut entry = Entry { header, values: [0; MOST_KEY_COLUMNS] };
        for part in self.parts() {
            let value = value(part)?;
            // SAFETY: the offset is aligned, and within an entry of the widest columns.
            unsafe {
                let target = (&raw mut entry).byte_add(part.offset.into());
                match part.bytes {
                    2 => target.cast::<i16>().write(value as i16),
                    4 => target.cast::<i32>().write(value as i32),
                    _ => target.cast::<i64>().write(value as i64),
                }
            }
        }
        Some(entry)
    }

    /// How the entry's key sorts against an item's. `None` if that has a NULL.
    /// # Safety
    /// The item is on a leaf of the index.
    unsafe fn compare(&self, entry: &Entry, item: IndexTuple) -> Option<Ordering> {
        // SAFETY: the caller's promise. Only the columns that the item has are read.
        unsafe {
            (!btree::has_nulls(item)).then_some(())?;
            let kept = btree::columns_of_bound(item).unwrap_or(self.parts().len());
            for (place, part) in self.parts().iter().enumerate() {
                if place == kept {
                    // A column that was cut from a bound is below every value.
                    return Some(Ordering::Greater);
                }
                let order = part.read(entry.as_tuple()).cmp(&part.read(item));
                if order.is_ne() {
                    return Some(if part.descends { order.reverse() } else { order });
                }
            }
        }
        Some(Ordering::Equal)
    }

    /// As `compare`, and then by the rows' places. `None` too for a place within a list.
    /// # Safety
    /// As `compare`.
    unsafe fn compare_with_place(&self, entry: &Entry, item: IndexTuple) -> Option<Ordering> {
        let side =
            |other: &ItemPointerData| item_pointer_to_u64(entry.place()).cmp(&item_pointer_to_u64(*other));
        // SAFETY: the caller's promise.
        unsafe {
            match self.compare(entry, item)? {
                Ordering::Equal => match btree::places_of(item) {
                    // As a column that was cut from a bound.
                    [] => Some(Ordering::Greater),
                    [only] => Some(side(only)),
                    [first, .., last] => Some(side(first)).filter(|order| *order == side(last)),
                },
                order => Some(order),
            }
        }
    }

    /// Whether an item has the entry's first `count` columns, as far as it has any. `None` if it has a NULL.
    /// # Safety
    /// As `compare`.
    pub unsafe fn starts_alike(&self, entry: &Entry, item: IndexTuple, count: usize) -> Option<bool> {
        // SAFETY: the caller's promise. Only the columns that the item has are read.
        unsafe {
            let mut parts =
                self.parts().iter().take(btree::columns_of_bound(item).unwrap_or(count).min(count));
            (!btree::has_nulls(item))
                .then(|| parts.all(|part| part.read(entry.as_tuple()) == part.read(item)))
        }
    }

    /// What was cut from a bound is below every value, and ids are above 0.
    /// # Safety
    /// The item is on a leaf of the index, and has no NULLs.
    pub unsafe fn last_pair(&self, item: IndexTuple) -> (Time, i64) {
        let [time, id] = self.parts().last_chunk().expect("the key has a pair");
        // SAFETY: the caller's promise. Only the columns that the item has are read.
        unsafe {
            match btree::columns_of_bound(item).map_or(0, |kept| self.parts().len() - kept) {
                0 => (Time(time.read(item)), id.read(item)),
                1 => (Time(time.read(item)), 0),
                _ => (Time::MIN, 0),
            }
        }
    }

    /// Puts entries in the order of the index.
    pub fn sort(&self, entries: &mut [Entry]) {
        // SAFETY: an entry is like an item of a leaf, and has no NULLs.
        entries.sort_unstable_by(|one, other| unsafe {
            self.compare_with_place(one, other.as_tuple()).unwrap_or(Ordering::Equal)
        });
    }

    /// As `index_insert` takes them.
    pub fn values(&self, entry: &Entry) -> [Datum; MOST_KEY_COLUMNS] {
        // SAFETY: the entry has the columns of the key.
        let value = |part: &Part| unsafe { part.read(entry.as_tuple()) };
        std::array::from_fn(|place| self.parts().get(place).map_or(0, value).into())
    }

    /// The item that the entry goes in front of. A leaf has no lower bound, so if that is its first, the entry may
    /// belong further left. With `must_be_new`, a key that the leaf has is for the server.
    /// The search begins at `earliest`, which is the answer for a lower entry.
    /// # Safety
    /// The leaf is of the index, and has not changed since `earliest` was found in it.
    pub unsafe fn item_after(
        &self,
        entry: &Entry,
        leaf: &Leaf,
        must_be_new: bool,
        earliest: Option<u16>,
    ) -> Result<u16, Miss> {
        let is_after = |item| {
            // SAFETY: the caller's promise, and only items that the leaf has are asked for.
            let order = unsafe {
                match must_be_new {
                    true => self.compare(entry, leaf.item(item)),
                    false => self.compare_with_place(entry, leaf.item(item)),
                }
            };
            order.filter(|order| order.is_ne()).map(Ordering::is_gt).ok_or(Miss::ForServer)
        };
        let items = leaf.entries();
        if items.is_empty() || is_after(items.end - 1)? {
            return match leaf.right_neighbour() {
                Some(page) if is_after(Leaf::BOUND)? => Err(Miss::FurtherRight(page)),
                _ => Ok(items.end),
            };
        }
        let (mut low, mut high) = (earliest.unwrap_or(items.start), items.end - 1);
        if earliest.is_some() && low + NEAR < high && !is_after(low + NEAR)? {
            high = low + NEAR;
        }
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if is_after(middle)? { (middle + 1, high) } else { (low, middle) };
        }
        Ok(low)
    }
}
