//! Text in the database's own encoding. Users' text is converted only to be parsed or quoted.

use super::catch::{Failure, catch, clip};
use super::value::{Element, Owner, Value, Varlena};
use pgrx::pg_sys::{self, Datum, Oid};
use std::borrow::Cow;
use std::ffi::{CStr, c_char};

const UTF8: i32 = pg_sys::pg_enc::PG_UTF8 as i32;

#[derive(Clone)]
pub struct Text(Varlena);

impl Value for Text {
    const TYPE: Oid = pg_sys::TEXTOID;
    unsafe fn from_datum(datum: Datum, owner: &Owner) -> Self {
        Self(Varlena::borrow(datum, owner))
    }
    fn datum(&self) -> Datum {
        self.0.datum()
    }
}

impl Element for Text {
    const ARRAY_TYPE: Oid = pg_sys::TEXTARRAYOID;
}

/// The database's encoding, when text must and can be converted to match UTF-8.
fn foreign_encoding() -> Option<i32> {
    // SAFETY: both only read the backend's state.
    let (encoding, in_transaction) = unsafe { (pg_sys::GetDatabaseEncoding(), pg_sys::IsTransactionState()) };
    (in_transaction && encoding != UTF8 && encoding != pg_sys::pg_enc::PG_SQL_ASCII as i32)
        .then_some(encoding)
}

/// Returns `None` when a character has no equivalent.
fn convert(bytes: &[u8], from: i32, to: i32) -> Option<Vec<u8>> {
    // SAFETY: the input is `len` readable bytes; between different encodings the result is a new C string.
    catch(|| unsafe {
        let converted =
            pg_sys::pg_do_encoding_conversion(bytes.as_ptr().cast_mut(), bytes.len() as i32, from, to);
        let copy = CStr::from_ptr(converted.cast()).to_bytes().to_vec();
        pg_sys::pfree(converted.cast());
        copy
    })
    .ok()
}

impl Text {
    pub fn new(text: &str) -> Self {
        match (!text.is_ascii()).then(foreign_encoding).flatten() {
            None => Self::from_bytes(text.as_bytes()),
            Some(encoding) => Self::from_bytes(
                &convert(text.as_bytes(), UTF8, encoding)
                    .unwrap_or_else(|| text.replace(|letter: char| !letter.is_ascii(), "?").into_bytes()),
            ),
        }
    }

    /// `bytes` must already be in the database's encoding.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(Varlena::from_content(bytes))
    }

    /// # Safety
    /// `string` is a C string in the database's encoding.
    pub(in crate::pg) unsafe fn from_c_string(string: *const c_char) -> Self {
        // SAFETY: the caller's promise.
        Self::from_bytes(unsafe { CStr::from_ptr(string) }.to_bytes())
    }

    /// A copy in the current memory context.
    pub(in crate::pg) fn c_string(&self) -> *mut c_char {
        // SAFETY: the datum is a live text value.
        unsafe { pg_sys::text_to_cstring(self.datum().cast_mut_ptr()) }
    }

    pub fn size(&self) -> usize {
        self.0.size()
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.content()
    }

    /// A copy that can be read without a snapshot.
    pub fn detached(&self) -> Self {
        Self::from_bytes(self.bytes())
    }

    pub fn digest(&self) -> u64 {
        std::hash::BuildHasher::hash_one(
            &std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::new(),
            self,
        )
    }

    pub fn is(&self, ascii: &str) -> bool {
        self.size() == ascii.len() && self.bytes() == ascii.as_bytes()
    }

    pub fn clipped(&self, limit: usize) -> Self {
        const LONGEST_CHARACTER: usize = 4;
        let bytes = self.0.prefix(limit + LONGEST_CHARACTER);
        Self::from_bytes(&bytes[..clip(bytes, limit)])
    }

    pub fn prefixed(&self, ascii: &str) -> Self {
        Self::from_bytes(&[ascii.as_bytes(), self.bytes()].concat())
    }

    pub fn to_utf8(&self) -> Cow<'_, str> {
        let bytes = self.bytes();
        let encoding = (!bytes.is_ascii()).then(foreign_encoding).flatten();
        match encoding.and_then(|encoding| convert(bytes, encoding, UTF8)) {
            Some(converted) => Cow::Owned(String::from_utf8_lossy(&converted).into_owned()),
            None => String::from_utf8_lossy(bytes),
        }
    }

    /// Reads the text as a SQL literal of `T`, or gives the server's complaint.
    pub fn parse<T: Value>(&self) -> Result<T, String> {
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: a type's input function returns a value of that type in the current memory context.
        catch(|| unsafe {
            pg_sys::getTypeInputInfo(T::TYPE, &mut function, &mut parameter);
            T::from_datum(pg_sys::OidInputFunctionCall(function, self.c_string(), parameter, -1), &None)
        })
        .map_err(|failure| failure.message().clipped(300).to_utf8().into_owned())
    }
}

impl Failure {
    pub fn message(&self) -> Text {
        Text::from_bytes(&self.message)
    }

    pub fn full_text(&self) -> Text {
        let state = format!(" (SQLSTATE {})", self.sqlstate);
        Text::from_bytes(&[&self.message, state.as_bytes(), &self.explanation].concat())
    }
}

/// The value as the server would print it.
pub(in crate::pg) fn print<T: Value>(value: &T) -> Text {
    let (mut function, mut is_varlena) = (Oid::INVALID, false);
    // SAFETY: a type's output function takes a value of that type and returns a new C string.
    unsafe {
        pg_sys::getTypeOutputInfo(T::TYPE, &mut function, &mut is_varlena);
        let string = pg_sys::OidOutputFunctionCall(function, value.datum());
        let text = Text::from_c_string(string);
        pg_sys::pfree(string.cast());
        text
    }
}

impl PartialEq for Text {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Text {}

impl std::hash::Hash for Text {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.bytes().hash(state);
    }
}

/// Quoted, and shortened to suit a message.
impl std::fmt::Display for Text {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        const SHOWN: usize = 200;
        let more = if self.size() > SHOWN { "..." } else { "" };
        write!(out, "\"{}{more}\"", self.clipped(SHOWN).to_utf8())
    }
}
