//! Structs that stand for rows.

use super::value::{Field, Owner};
use pgrx::pg_sys::{Datum, Oid};
use std::mem::MaybeUninit;

pub const MOST_COLUMNS: usize = 60;

/// One row's datums, as the server's tuple functions take them.
#[derive(Clone)]
pub struct Cells {
    pub(in crate::pg) values: [Datum; MOST_COLUMNS],
    pub(in crate::pg) nulls: [bool; MOST_COLUMNS],
    next: usize,
    /// A bit for each cell that is not NULL.
    pub(in crate::pg) present: u64,
}

impl Cells {
    pub(in crate::pg) fn new() -> Self {
        Self { values: [Datum::null(); MOST_COLUMNS], nulls: [true; MOST_COLUMNS], next: 0, present: 0 }
    }

    pub(in crate::pg) fn of(record: &impl Record) -> Self {
        let mut cells = Self::new();
        record.write(&mut cells);
        cells
    }

    pub(in crate::pg) fn set(&mut self, place: usize, field: &impl Field) {
        (self.next, self.nulls[place]) = (place, true);
        self.present &= !(1 << place);
        self.push(field);
    }

    /// The number of cells up to the last that is not NULL.
    pub(in crate::pg) fn used(&self) -> usize {
        (u64::BITS - self.present.leading_zeros()) as usize
    }

    /// Call when `nulls` has been written directly.
    pub(in crate::pg) fn note_nulls(&mut self) {
        self.present = self.nulls.iter().rev().fold(0, |bits, is_null| bits << 1 | u64::from(!is_null));
    }

    /// The last cell must be unused.
    pub(in crate::pg) fn insert_null(&mut self, place: usize) {
        self.values[place..].rotate_right(1);
        self.nulls[place..].rotate_right(1);
        self.note_nulls();
    }

    pub(in crate::pg) fn remove(&mut self, place: usize) {
        self.nulls[place] = true;
        self.values[place..].rotate_left(1);
        self.nulls[place..].rotate_left(1);
    }

    /// Starting from a known place lets the compiler work out every later one.
    #[inline(always)]
    pub fn rewind(&mut self) {
        self.next = 0;
    }

    #[inline(always)]
    pub fn push(&mut self, field: &impl Field) {
        if let Some(datum) = field.store() {
            (self.values[self.next], self.nulls[self.next]) = (datum, false);
            self.present |= 1 << self.next;
        }
        self.next += 1;
    }

    #[inline(always)]
    pub fn skip(&mut self) {
        self.next += 1;
    }

    /// # Safety
    /// The next cell is of the field's type and lives as long as `owner`.
    #[inline(always)]
    pub unsafe fn take<T: Field>(&mut self, owner: &Owner) -> T {
        let datum = (!self.nulls[self.next]).then_some(self.values[self.next]);
        self.next += 1;
        // SAFETY: the caller's promise.
        unsafe { T::load(datum, owner) }.expect("a required column holds NULL")
    }
}

pub struct Column {
    pub(in crate::pg) name: &'static str,
    pub(in crate::pg) type_oid: Oid,
    pub(in crate::pg) is_required: bool,
}

impl Column {
    pub const fn of<T: Field>(name: &'static str) -> Self {
        Self { name, type_oid: T::TYPE, is_required: T::IS_REQUIRED }
    }

    pub const fn falling_back_on(self, _other: &str) -> Self {
        Self { is_required: false, ..self }
    }
}

/// A struct that matches a table's or a result's columns. Declare one with `record!`.
pub trait Record: Clone {
    const COLUMNS: &[Column];
    /// Writes every field in its place, as a job is large to move.
    /// # Safety
    /// The cells have the types of `COLUMNS` and live as long as `owner`.
    unsafe fn read(target: &mut MaybeUninit<Self>, cells: &mut Cells, owner: &Owner);
    fn write(&self, cells: &mut Cells);
}

/// Two kinds of field have a column that can be NULL:
///
/// - `name: Type = usual` is left out while it equals that literal or earlier field.
/// - `name: Type | former` then takes the value out of that earlier field, where it used to be stored.
#[macro_export]
macro_rules! record {
    (@value $stored:ident) => { $stored };
    (@value $stored:ident = $usual:tt) => { Option::unwrap_or($stored, $usual.to_owned()) };
    (@value $stored:ident | $former:ident) => { Option::or($stored, $former.take()).expect("a required column holds NULL") };
    (
        $(#[$meta:meta])* $visible:vis struct $name:ident {
            $($(#[$doc:meta])* $field:ident: $type:ty $(= $usual:tt)? $(| $former:ident)?),+ $(,)?
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone)]
        $visible struct $name { $($(#[$doc])* pub $field: $type),+ }

        #[allow(unsafe_code)]
        impl $crate::pg::record::Record for $name {
            const COLUMNS: &[$crate::pg::record::Column] = &[
                $($crate::pg::record::Column::of::<$type>(stringify!($field))
                    $(.falling_back_on(stringify!($usual)))? $(.falling_back_on(stringify!($former)))?),+
            ];
            unsafe fn read(
                target: &mut std::mem::MaybeUninit<Self>,
                cells: &mut $crate::pg::record::Cells,
                owner: &$crate::pg::value::Owner,
            ) {
                let target = target.as_mut_ptr();
                cells.rewind();
                $(
                    // SAFETY: the caller's promise; fields are read in column order.
                    let stored = unsafe { cells.take(owner) };
                    let value: $type = $crate::record!(@value stored $(= $usual)? $(| $former)?);
                    // SAFETY: each field has its own place, which is lent once.
                    #[allow(unused_variables)]
                    let $field = unsafe {
                        (&raw mut (*target).$field).write(value);
                        &mut (*target).$field
                    };
                )+
            }
            fn write(&self, cells: &mut $crate::pg::record::Cells) {
                cells.rewind();
                let Self { $($field),+ } = self;
                $($(if $usual.eq($field) { cells.skip() } else)? { cells.push($field) })+
            }
        }
    };
}
