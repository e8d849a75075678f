//! Bytes that one process leaves for a later one, in dynamic shared memory.

use pgrx::pg_sys;

const WORD: usize = size_of::<usize>();

/// It lasts until it is opened, or the server stops.
#[derive(Clone, Copy)]
pub struct Parcel(pg_sys::dsm_handle);

impl Parcel {
    pub fn new<const N: usize>(parts: [&[u8]; N]) -> Self {
        let size = parts.iter().map(|part| WORD + part.len()).sum();
        // SAFETY: the segment has room for each part and its length. Pinned, it outlives the mapping.
        unsafe {
            let segment = pg_sys::dsm_create(size, 0);
            let mut target = pg_sys::dsm_segment_address(segment).cast::<u8>();
            for part in parts {
                target.cast::<usize>().write_unaligned(part.len());
                target.add(WORD).copy_from_nonoverlapping(part.as_ptr(), part.len());
                target = target.add(WORD + part.len());
            }
            pg_sys::dsm_pin_segment(segment);
            let handle = pg_sys::dsm_segment_handle(segment);
            pg_sys::dsm_detach(segment);
            Self(handle)
        }
    }

    /// Gives the parts to `read`, and frees them.
    pub fn open<const N: usize, T>(self, read: impl FnOnce([&[u8]; N]) -> T) -> T {
        // SAFETY: the slice is the mapping, which stays until it has been read. An error unmaps it too.
        unsafe {
            let segment = pg_sys::dsm_attach(self.0);
            assert!(!segment.is_null(), "a parcel was opened twice");
            pg_sys::dsm_unpin_segment(self.0);
            let start = pg_sys::dsm_segment_address(segment).cast::<u8>();
            let mut rest = std::slice::from_raw_parts(start, pg_sys::dsm_segment_map_length(segment));
            let result = read(std::array::from_fn(|_| {
                let (length, bytes) = rest.split_first_chunk().expect("a parcel lacks a part");
                let part;
                (part, rest) = bytes.split_at(usize::from_ne_bytes(*length));
                part
            }));
            pg_sys::dsm_detach(segment);
            result
        }
    }

    pub fn discard(self) {
        // SAFETY: the segment is still pinned, since it has not been opened.
        unsafe { pg_sys::dsm_unpin_segment(self.0) };
    }
}
