//! Between a row's cells and its tuple, visiting only the columns that are not NULL.
//!
//! The server's own functions take as long for a NULL as for a value, and a job has forty. What is rare is left to
//! them: a value that is stored elsewhere, and a table whose old tuples lack a column that has a default.

use crate::pg::server::bits::set_bits;
use crate::pg::server::hot;
use crate::pg::server::nodes::columns;
use crate::pg::server::record::{Cells, MOST_COLUMNS};
use pgrx::pg_sys::{self, HeapTuple, HeapTupleData, HeapTupleHeader, HeapTupleHeaderData, TupleDesc};

const BITS_AT: usize = std::mem::offset_of!(HeapTupleHeaderData, t_bits);
/// Of a value with a header of one byte, that header included.
const LONGEST_SHORT: usize = 0x7f;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// In that many bytes.
    ByValue(u8),
    Fixed(u8),
    Variable,
    /// As `Variable`, and a short value gets a short header.
    Packed,
}

#[derive(Clone, Copy)]
struct Storage {
    kind: Kind,
    alignment: u8,
}

impl Storage {
    fn aligned(self, offset: usize) -> usize {
        let mask = usize::from(self.alignment) - 1;
        (offset + mask) & !mask
    }
}

/// How a table stores its columns.
pub(super) struct Format {
    storage: [Storage; MOST_COLUMNS],
    /// A bit for each column that is not passed by value.
    by_reference: u64,
    description: TupleDesc,
    width: usize,
    /// A column has a default for the tuples that end before it, or a type unlike any of ours.
    is_for_server: bool,
}

fn first_bits(count: usize) -> u64 {
    (1 << count) - 1
}

/// Where a value goes in a tuple's data.
struct Placed {
    start: usize,
    size: usize,
    gets_short_header: bool,
}

impl Format {
    /// # Safety
    /// The description outlives the result.
    pub unsafe fn of(description: TupleDesc) -> Self {
        // SAFETY: the caller's promise.
        let all = unsafe { columns(description) };
        let mut storage = [Storage { kind: Kind::Variable, alignment: 1 }; MOST_COLUMNS];
        let mut is_for_server = false;
        for (storage, column) in storage.iter_mut().zip(all) {
            storage.alignment = match column.attalign as u8 {
                pg_sys::TYPALIGN_CHAR => 1,
                pg_sys::TYPALIGN_SHORT => 2,
                pg_sys::TYPALIGN_INT => 4,
                _ => pg_sys::ALIGNOF_DOUBLE as u8,
            };
            is_for_server |=
                column.atthasmissing || (column.attlen != -1 && u8::try_from(column.attlen).is_err());
            storage.kind = match column.attlen {
                -1 if column.attstorage as u8 == pg_sys::TYPSTORAGE_PLAIN => Kind::Variable,
                -1 => Kind::Packed,
                bytes if column.attbyval => Kind::ByValue(bytes as u8),
                bytes => Kind::Fixed(bytes as u8),
            };
        }
        let bit = |storage: &Storage| u64::from(!matches!(storage.kind, Kind::ByValue(_)));
        let by_reference = storage.iter().rfold(0, |bits, storage| bits << 1 | bit(storage));
        Self { storage, by_reference, description, width: all.len(), is_for_server }
    }

    /// `None` for a value that is stored elsewhere.
    /// # Safety
    /// The value has the column's type.
    #[inline(always)]
    unsafe fn place(&self, column: usize, value: *const pg_sys::varlena, end: usize) -> Option<Placed> {
        let storage = self.storage[column];
        let aligned = |size| Placed { start: storage.aligned(end), size, gets_short_header: false };
        // SAFETY: the caller's promise, by which a variable value has a header.
        unsafe {
            Some(match storage.kind {
                Kind::ByValue(bytes) | Kind::Fixed(bytes) => aligned(bytes.into()),
                _ if pgrx::varatt_is_1b_e(value) => return None,
                _ if pgrx::varatt_is_1b(value) => Placed { start: end, ..aligned(pgrx::varsize_1b(value)) },
                Kind::Packed
                    if pgrx::varatt_is_4b_u(value) && pgrx::varsize_4b(value) - 3 <= LONGEST_SHORT =>
                {
                    Placed { start: end, size: pgrx::varsize_4b(value) - 3, gets_short_header: true }
                }
                _ => aligned(pgrx::varsize_4b(value)),
            })
        }
    }

    /// Leaves out trailing NULLs where nothing minds. Logical decoding does: it forms a tuple again
    /// at full width, in the space of the old one.
    /// # Safety
    /// The cells are a row of the table.
    pub unsafe fn form(&self, cells: &Cells) -> HeapTuple {
        // SAFETY: the caller's promise. The server only reads the cells.
        unsafe {
            let is_decoded = pg_sys::wal_level >= pg_sys::WalLevel::WAL_LEVEL_LOGICAL as i32;
            let width = if is_decoded { self.width } else { cells.used() };
            let tuple = (!self.is_for_server).then(|| self.form_first(width, cells)).flatten();
            let (values, nulls) = (cells.values.as_ptr().cast_mut(), cells.nulls.as_ptr().cast_mut());
            tuple.unwrap_or_else(|| pg_sys::heap_form_tuple(self.description, values, nulls))
        }
    }

    /// What `heap_form_tuple` makes of the first `width` columns.
    /// # Safety
    /// The cells are a row of the table, and NULL after those.
    unsafe fn form_first(&self, width: usize, cells: &Cells) -> Option<HeapTuple> {
        let has_nulls = cells.present != first_bits(width);
        let bits = &cells.present.to_le_bytes()[..if has_nulls { width.div_ceil(8) } else { 0 }];
        let (data_at, mut end) = ((BITS_AT + bits.len()).next_multiple_of(8), 0);
        let mut flags = if has_nulls { pg_sys::HEAP_HASNULL } else { 0 };
        // SAFETY: the caller's promise. No value needs more room than if each began a word of its own.
        unsafe {
            let mut words = (cells.present & !self.by_reference).count_ones() as usize;
            for column in set_bits(cells.present & self.by_reference) {
                words += self.place(column, cells.values[column].cast_mut_ptr(), 0)?.size.div_ceil(8);
            }
            let tuple =
                hot::palloc0(size_of::<HeapTupleData>() + data_at + 8 * words).cast::<HeapTupleData>();
            let header: HeapTupleHeader = tuple.add(1).cast();
            let data = header.cast::<u8>().add(data_at);
            for column in set_bits(cells.present) {
                let value = cells.values[column];
                let Placed { start, size, gets_short_header } =
                    self.place(column, value.cast_mut_ptr(), end)?;
                let (target, kind) = (data.add(start), self.storage[column].kind);
                match kind {
                    Kind::ByValue(1) => target.write(value.value() as u8),
                    Kind::ByValue(2) => target.cast::<u16>().write(value.value() as u16),
                    Kind::ByValue(4) => target.cast::<u32>().write(value.value() as u32),
                    Kind::ByValue(_) => target.cast::<usize>().write(value.value()),
                    _ if gets_short_header => {
                        pgrx::set_varsize_1b(target.cast(), size as i32);
                        target.add(1).copy_from_nonoverlapping(value.cast_mut_ptr::<u8>().add(4), size - 1);
                    }
                    _ => target.copy_from_nonoverlapping(value.cast_mut_ptr(), size),
                }
                if matches!(kind, Kind::Variable | Kind::Packed) {
                    flags |= pg_sys::HEAP_HASVARWIDTH;
                }
                end = start + size;
            }
            header.cast::<u8>().add(BITS_AT).copy_from_nonoverlapping(bits.as_ptr(), bits.len());
            ((*header).t_infomask, (*header).t_infomask2) = (flags as u16, width as u16);
            ((*header).t_hoff, (*tuple).t_data, (*tuple).t_len) =
                (data_at as u8, header, (data_at + end) as u32);
            Some(tuple)
        }
    }

    /// Fills cells that are all NULL, as `heap_deform_tuple` does.
    /// # Safety
    /// The tuple is the table's, and outlives the use of the cells.
    pub unsafe fn deform(&self, tuple: &mut HeapTupleData, cells: &mut Cells) {
        // SAFETY: the caller's promise. Each value is where `form` or the server has put it.
        unsafe {
            if self.is_for_server {
                let (values, nulls) = (cells.values.as_mut_ptr(), cells.nulls.as_mut_ptr());
                return hot::heap_deform_tuple(tuple, self.description, values, nulls);
            }
            let header = tuple.t_data;
            let width = self.width.min((u32::from((*header).t_infomask2) & pg_sys::HEAP_NATTS_MASK) as usize);
            let mut present = first_bits(width);
            if u32::from((*header).t_infomask) & pg_sys::HEAP_HASNULL != 0 {
                let bits = std::slice::from_raw_parts(header.cast::<u8>().add(BITS_AT), width.div_ceil(8));
                present &= bits.iter().rfold(0, |all, byte| all << 8 | u64::from(*byte));
            }
            let (data, mut end) = (header.cast::<u8>().add((*header).t_hoff.into()), 0);
            for column in set_bits(present) {
                let storage = self.storage[column];
                // Padding is zero, and a short header never is.
                let is_short =
                    matches!(storage.kind, Kind::Variable | Kind::Packed) && data.add(end).read() != 0;
                let start = if is_short { end } else { storage.aligned(end) };
                let source = data.add(start);
                let (value, size) = match storage.kind {
                    Kind::ByValue(1) => (source.cast::<i8>().read() as usize, 1),
                    Kind::ByValue(2) => (source.cast::<i16>().read() as usize, 2),
                    Kind::ByValue(4) => (source.cast::<i32>().read() as usize, 4),
                    Kind::ByValue(_) => (source.cast::<usize>().read(), 8),
                    Kind::Fixed(bytes) => (source.expose_provenance(), bytes.into()),
                    _ => (source.expose_provenance(), pgrx::varsize_any(source.cast())),
                };
                (cells.values[column], cells.nulls[column], end) = (value.into(), false, start + size);
            }
        }
    }
}

#[cfg(any(test, feature = "pg_test"))]
#[pgrx::pg_schema]
mod tests {
    use super::*;
    use crate::pg::Text;
    use crate::pg::server::value::Value;
    use pgrx::pg_test;

    const TYPES: [pg_sys::Oid; 8] = [
        pg_sys::BOOLOID,
        pg_sys::INT2OID,
        pg_sys::INT4OID,
        pg_sys::INT8OID,
        pg_sys::INTERVALOID,
        pg_sys::TEXTOID,
        pg_sys::INT8ARRAYOID,
        pg_sys::INT2VECTOROID,
    ];

    /// # Safety
    /// The tuple is live.
    unsafe fn stored_bytes(tuple: HeapTuple) -> Vec<u8> {
        let start = std::mem::offset_of!(HeapTupleHeaderData, t_infomask2);
        // SAFETY: the caller's promise. The heap writes what comes before the start.
        unsafe {
            std::slice::from_raw_parts((*tuple).t_data.cast::<u8>(), (*tuple).t_len as usize)[start..]
                .to_vec()
        }
    }

    #[pg_test]
    fn tuples_are_formed_and_read_as_the_server_does_it() {
        let mut random = fastrand::Rng::with_seed(1);
        // The server looks into no value, so text can stand for every type that is not passed by value.
        let texts = Vec::from_iter((12..140).map(|length| Text::new(&"x".repeat(length))));
        for _ in 0..3_000 {
            let (width, share) = (random.usize(1..=MOST_COLUMNS), random.f64() * 1.2);
            // SAFETY: each value suits its column's storage, and all is freed with the test's memory.
            unsafe {
                let (description, mut cells) = (pg_sys::CreateTemplateTupleDesc(width as i32), Cells::new());
                for place in 0..width {
                    let kind = random.usize(..TYPES.len());
                    pg_sys::TupleDescInitEntry(
                        description,
                        place as i16 + 1,
                        std::ptr::null(),
                        TYPES[kind],
                        -1,
                        0,
                    );
                    cells.nulls[place] = random.f64() > share;
                    cells.values[place] = if kind < 4 {
                        random.i64(..).into()
                    } else {
                        texts[random.usize(..texts.len())].datum()
                    };
                }
                let format = Format::of(description);
                // The second time, the values have the short headers that the first has given them.
                for _ in 0..2 {
                    cells.note_nulls();
                    let theirs = pg_sys::heap_form_tuple(
                        description,
                        cells.values.as_mut_ptr(),
                        cells.nulls.as_mut_ptr(),
                    );
                    assert_eq!(
                        format.form_first(width, &cells).map(|ours| stored_bytes(ours)),
                        Some(stored_bytes(theirs))
                    );
                    let mut ours = Cells::new();
                    format.deform(&mut *theirs, &mut ours);
                    cells = Cells::new();
                    pg_sys::heap_deform_tuple(
                        theirs,
                        description,
                        cells.values.as_mut_ptr(),
                        cells.nulls.as_mut_ptr(),
                    );
                    let is_bool = |place: usize| format.storage[place].kind == Kind::ByValue(1);
                    let word = |cells: &Cells, place: usize| {
                        cells.values[place].value() & if is_bool(place) { 0xff } else { !0 }
                    };
                    assert_eq!(ours.nulls, cells.nulls);
                    assert!((0..width).all(|place| word(&ours, place) == word(&cells, place)));
                }
            }
        }
    }
}
