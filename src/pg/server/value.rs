//! Conversion between datums and Rust values. Text, JSON and arrays stay in the server's format.

use super::hot;
use pgrx::pg_sys::{self, Datum, Oid};
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::rc::Rc;

/// The copied tuple or value that a by-reference datum points into.
/// It is `None` for a function's arguments, which outlive the call that reads them.
pub type Owner = Option<Rc<[u64]>>;

/// Copies bytes into storage that is aligned for any datum.
pub(in crate::pg) fn aligned_copy(parts: &[&[u8]]) -> Rc<[u64]> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    // Rust aborts when memory runs out, and the whole server would restart. So ask first for a large copy.
    if length > 1 << 16 && std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(length + 64).is_err()
    {
        pgrx::ereport!(ERROR, pgrx::PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY, "out of memory");
    }
    let mut words = Rc::<[u64]>::new_uninit_slice(length / 8 + 1);
    let storage = Rc::get_mut(&mut words).expect("a new Rc is unique");
    storage[length / 8].write(0);
    let mut target = storage.as_mut_ptr().cast::<u8>();
    // SAFETY: the parts fit, and together with the zeroed last word they fill every byte.
    unsafe {
        for part in parts {
            target.copy_from_nonoverlapping(part.as_ptr(), part.len());
            target = target.add(part.len());
        }
        words.assume_init()
    }
}

pub trait Value: Sized {
    const TYPE: Oid;
    /// # Safety
    /// `datum` is a value of `TYPE` that lives as long as `owner`.
    unsafe fn from_datum(datum: Datum, owner: &Owner) -> Self;
    /// Valid while `self` is neither moved nor dropped.
    fn datum(&self) -> Datum;
}

/// A column or an argument: a value, or an `Option` of one where NULL is allowed.
pub trait Field: Sized {
    const TYPE: Oid;
    const IS_REQUIRED: bool = true;
    /// Returns `None` for a NULL that the type cannot hold.
    /// # Safety
    /// As `Value::from_datum`.
    unsafe fn load(datum: Option<Datum>, owner: &Owner) -> Option<Self>;
    fn store(&self) -> Option<Datum>;
}

impl<T: Value> Field for T {
    const TYPE: Oid = T::TYPE;
    unsafe fn load(datum: Option<Datum>, owner: &Owner) -> Option<Self> {
        // SAFETY: the caller's promise.
        datum.map(|datum| unsafe { T::from_datum(datum, owner) })
    }
    fn store(&self) -> Option<Datum> {
        Some(self.datum())
    }
}

impl<T: Value> Field for Option<T> {
    const TYPE: Oid = T::TYPE;
    const IS_REQUIRED: bool = false;
    unsafe fn load(datum: Option<Datum>, owner: &Owner) -> Option<Self> {
        // SAFETY: the caller's promise.
        Some(unsafe { T::load(datum, owner) })
    }
    fn store(&self) -> Option<Datum> {
        self.as_ref().map(T::datum)
    }
}

/// Implements `Value` for a type that is passed by value, given its conversions from and to a word.
#[macro_export]
macro_rules! word_value {
    ($type:ty, $oid:ident, $from:expr, $to:expr) => {
        #[allow(unsafe_code)]
        impl $crate::pg::value::Value for $type {
            const TYPE: $crate::pg::Oid = pgrx::pg_sys::$oid;
            unsafe fn from_datum(datum: pgrx::pg_sys::Datum, _: &$crate::pg::value::Owner) -> Self {
                let from: fn(usize) -> Self = $from;
                from(datum.value())
            }
            fn datum(&self) -> pgrx::pg_sys::Datum {
                let to: fn(Self) -> usize = $to;
                to(*self).into()
            }
        }
    };
}

/// Declares two named states that are stored as a `boolean`: the first as NULL, which takes no space.
#[macro_export]
macro_rules! flag_enum {
    ($(#[$meta:meta])* $name:ident { $(#[$usual_doc:meta])* $usual:ident, $(#[$set_doc:meta])* $set:ident $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum $name { $(#[$usual_doc])* $usual, $(#[$set_doc])* $set }

        #[allow(unsafe_code)]
        impl $crate::pg::value::Field for $name {
            const TYPE: $crate::pg::Oid = pgrx::pg_sys::BOOLOID;
            const IS_REQUIRED: bool = false;
            unsafe fn load(datum: Option<pgrx::pg_sys::Datum>, _: &$crate::pg::value::Owner) -> Option<Self> {
                Some(if datum.is_some() { Self::$set } else { Self::$usual })
            }
            fn store(&self) -> Option<pgrx::pg_sys::Datum> {
                (*self == Self::$set).then(|| true.into())
            }
        }
    };
}

const _: () = assert!(size_of::<usize>() == 8, "bigint must be passed by value");
word_value!(bool, BOOLOID, |word| word as u8 != 0, usize::from);
word_value!(i16, INT2OID, |word| word as i16, |value| value as usize);
word_value!(i32, INT4OID, |word| word as i32, |value| value as usize);
word_value!(i64, INT8OID, |word| word as i64, |value| value as usize);
word_value!(f32, FLOAT4OID, |word| f32::from_bits(word as u32), |value| value.to_bits() as i32 as usize);

/// A variable-length value, possibly still compressed or out of line.
#[derive(Clone)]
pub(in crate::pg) struct Varlena {
    /// Its spare value keeps an optional one small, and a job has many.
    pointer: NonNull<pg_sys::varlena>,
    owner: Owner,
}

impl Varlena {
    pub fn borrow(datum: Datum, owner: &Owner) -> Self {
        Self {
            pointer: NonNull::new(datum.cast_mut_ptr()).expect("a value has an address"),
            owner: owner.clone(),
        }
    }

    pub fn from_content(content: &[u8]) -> Self {
        Self::from_parts(content, &[])
    }

    pub fn from_parts(head: &[u8], tail: &[u8]) -> Self {
        let size = (head.len() + tail.len()) as u32 + 4;
        let header = (size << if cfg!(target_endian = "little") { 2 } else { 0 }).to_ne_bytes();
        let copy = aligned_copy(&[&header, head, tail]);
        Self { pointer: NonNull::from(&*copy).cast(), owner: Some(copy) }
    }

    /// # Safety
    /// `datum` is a plain value that the server allocated and nobody else refers to.
    pub unsafe fn adopt(datum: Datum) -> Self {
        // SAFETY: the caller's promise; the content is copied before it is freed.
        unsafe {
            let copy = Self::from_content(pgrx::varlena_to_byte_slice(datum.cast_mut_ptr()));
            pg_sys::pfree(datum.cast_mut_ptr());
            copy
        }
    }

    pub fn datum(&self) -> Datum {
        self.pointer.as_ptr().into()
    }

    /// The size of the content, found without decompressing it.
    pub fn size(&self) -> usize {
        // SAFETY: the pointer is a live varlena.
        unsafe {
            if self.is_toasted() {
                hot::toast_raw_datum_size(self.datum()) - 4
            } else {
                pgrx::varsize_any_exhdr(self.pointer.as_ptr())
            }
        }
    }

    fn is_toasted(&self) -> bool {
        // SAFETY: the pointer is a live varlena.
        unsafe { pgrx::varatt_is_1b_e(self.pointer.as_ptr()) || pgrx::varatt_is_4b_c(self.pointer.as_ptr()) }
    }

    /// The content. A value that was toasted is expanded into the current memory context.
    pub fn content(&self) -> &[u8] {
        // SAFETY: the pointer is a live varlena, and no value is kept past its transaction.
        unsafe {
            let plain = if self.is_toasted() {
                hot::pg_detoast_datum(self.pointer.as_ptr())
            } else {
                self.pointer.as_ptr()
            };
            pgrx::varlena_to_byte_slice(plain)
        }
    }

    /// At least the first `length` bytes, without expanding the rest.
    pub fn prefix(&self, length: usize) -> &[u8] {
        if !self.is_toasted() {
            return self.content();
        }
        // SAFETY: as `content`.
        unsafe {
            pgrx::varlena_to_byte_slice(hot::pg_detoast_datum_slice(self.pointer.as_ptr(), 0, length as i32))
        }
    }

    /// Calls `read` with the aligned, uncompressed form that arrays and JSON are read in.
    pub fn with_plain<P, T>(&self, read: impl FnOnce(*mut P) -> T) -> T {
        // SAFETY: the pointer is a live varlena; a copy made here is freed here.
        unsafe {
            let plain = hot::pg_detoast_datum(self.pointer.as_ptr());
            let result = read(plain.cast());
            if plain != self.pointer.as_ptr() {
                pg_sys::pfree(plain.cast());
            }
            result
        }
    }
}

/// A type that arrays hold.
pub trait Element: Value {
    const ARRAY_TYPE: Oid;
    /// Its size in bytes, if it is passed by value.
    const WIDTH: Option<i32> = None;
}

impl Element for i64 {
    const ARRAY_TYPE: Oid = pg_sys::INT8ARRAYOID;
    const WIDTH: Option<i32> = Some(8);
}

pub struct Array<T>(Varlena, PhantomData<T>);

impl<T> Clone for Array<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<T: Element> Value for Array<T> {
    const TYPE: Oid = T::ARRAY_TYPE;
    unsafe fn from_datum(datum: Datum, owner: &Owner) -> Self {
        Self(Varlena::borrow(datum, owner), PhantomData)
    }
    fn datum(&self) -> Datum {
        self.0.datum()
    }
}

impl<T: Element> Array<T> {
    const BY_VALUE: bool = T::WIDTH.is_some();
    const LENGTH: i32 = if let Some(width) = T::WIDTH { width } else { -1 };
    const ALIGNMENT: std::ffi::c_char = if Self::LENGTH == 8 { b'd' } else { b'i' } as _;

    pub fn new(elements: &[T]) -> Self {
        let mut datums: Vec<Datum> = elements.iter().map(T::datum).collect();
        let (datums, count) = (datums.as_mut_ptr(), elements.len() as i32);
        // SAFETY: the datums are live values of the element type, whose storage the constants describe.
        unsafe {
            let array = pg_sys::construct_array(
                datums,
                count,
                T::TYPE,
                Self::LENGTH,
                Self::BY_VALUE,
                Self::ALIGNMENT,
            );
            Self(Varlena::adopt(array.into()), PhantomData)
        }
    }

    /// The number of elements, in all dimensions.
    pub fn count(&self) -> usize {
        // SAFETY: an array's dimensions follow its header.
        self.0.with_plain(|array: *mut pg_sys::ArrayType| unsafe {
            pg_sys::ArrayGetNItems((*array).ndim, array.add(1).cast()) as usize
        })
    }

    pub fn dimensions(&self) -> i32 {
        // SAFETY: an array starts with its header.
        self.0.with_plain(|array: *mut pg_sys::ArrayType| unsafe { (*array).ndim })
    }

    pub fn elements(&self) -> Vec<Option<T>> {
        let (mut datums, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        // SAFETY: the elements point into the array itself, or into an expanded copy that lasts as
        // long as the current memory context. The server fills `count` entries of both outputs.
        unsafe {
            let array = hot::pg_detoast_datum(self.0.pointer.as_ptr()).cast();
            let (length, alignment) = (Self::LENGTH, Self::ALIGNMENT);
            pg_sys::deconstruct_array(
                array,
                T::TYPE,
                length,
                Self::BY_VALUE,
                alignment,
                &mut datums,
                &mut nulls,
                &mut count,
            );
            (0..count as usize)
                .map(|index| (!*nulls.add(index)).then(|| T::from_datum(*datums.add(index), &self.0.owner)))
                .collect()
        }
    }
}
