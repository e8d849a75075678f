//! `jsonb` as the server stores it, so that no number is ever rounded.

use super::interrupts::check_interrupts;
use super::text::Text;
use super::value::{Element, Owner, Value, Varlena};
use pgrx::pg_sys::{self, Datum, JsonbIteratorToken as Token, JsonbValue, Oid, jbvType};

#[derive(Clone)]
pub struct Json(pub(super) Varlena);

impl Value for Json {
    const TYPE: Oid = pg_sys::JSONBOID;
    unsafe fn from_datum(datum: Datum, owner: &Owner) -> Self {
        Self(Varlena::borrow(datum, owner))
    }
    fn datum(&self) -> Datum {
        self.0.datum()
    }
}

/// Equal numbers that were written differently, such as 1 and 1.0, differ here.
impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.0.content() == other.0.content()
    }
}

impl Element for Json {
    const ARRAY_TYPE: Oid = pg_sys::JSONBARRAYOID;
}

/// The outermost level of a JSON value.
pub enum JsonKind {
    Null,
    String(Text),
    /// A number or a boolean, as written.
    Literal(Text),
    Array(Vec<Json>),
    Object(Vec<(Text, Json)>),
}

/// # Safety
/// `value` is a string that an iterator returned.
unsafe fn string(value: &JsonbValue) -> Text {
    // SAFETY: the caller's promise.
    unsafe {
        Text::from_bytes(std::slice::from_raw_parts(
            value.val.string.val.cast(),
            value.val.string.len as usize,
        ))
    }
}

impl Json {
    pub fn empty_object() -> Self {
        Self(Varlena::from_content(&pg_sys::JB_FOBJECT.to_ne_bytes()))
    }

    pub fn size(&self) -> usize {
        self.0.size()
    }

    /// A copy that can be read without a snapshot.
    pub fn detached(&self) -> Self {
        Self(Varlena::from_content(self.0.content()))
    }

    /// Reads no more than the header.
    pub fn is_scalar(&self) -> bool {
        self.0
            .prefix(4)
            .first_chunk()
            .is_some_and(|header| u32::from_ne_bytes(*header) & pg_sys::JB_FSCALAR != 0)
    }

    /// Returns `None` for a value with more than `most` members.
    pub fn kind(&self, most: usize) -> Option<JsonKind> {
        // SAFETY: the iterator walks a detoasted value, and each member is copied out of it.
        self.0.with_plain(|jsonb: *mut pg_sys::Jsonb| unsafe {
            let header = (*jsonb).root.header;
            if (header & pg_sys::JB_CMASK) as usize > most.max(1) {
                return None;
            }
            let mut iterator = pg_sys::JsonbIteratorInit(&raw mut (*jsonb).root);
            let (mut value, mut keys, mut members) = (JsonbValue::default(), Vec::new(), Vec::new());
            loop {
                check_interrupts();
                match pg_sys::JsonbIteratorNext(&mut iterator, &mut value, true) {
                    Token::WJB_DONE => break,
                    Token::WJB_KEY => keys.push(string(&value)),
                    Token::WJB_ELEM if header & pg_sys::JB_FSCALAR != 0 => {
                        return Some(match value.type_ {
                            jbvType::jbvNull => JsonKind::Null,
                            jbvType::jbvString => JsonKind::String(string(&value)),
                            _ => JsonKind::Literal(super::text::print(self)),
                        });
                    }
                    Token::WJB_VALUE | Token::WJB_ELEM => {
                        members.push(Self(Varlena::adopt(pg_sys::JsonbValueToJsonb(&mut value).into())));
                    }
                    _ => {}
                }
            }
            Some(match header & pg_sys::JB_FOBJECT {
                0 => JsonKind::Array(members),
                _ => JsonKind::Object(keys.into_iter().zip(members).collect()),
            })
        })
    }
}
