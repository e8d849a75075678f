//! `jsonb` as the server stores it, so that no number is ever rounded.

use super::interrupts::check_interrupts;
use super::text::Text;
use super::value::{Element, Owner, Value, Varlena};
use pgrx::pg_sys::{self, Datum, JsonbIteratorToken as Token, JsonbValue, Oid, jbvType};

#[derive(Clone)]
pub struct Json(Varlena);

impl Value for Json {
    const TYPE: Oid = pg_sys::JSONBOID;
    unsafe fn from_datum(datum: Datum, owner: &Owner) -> Self {
        Self(Varlena::borrow(datum, owner))
    }
    fn datum(&self) -> Datum {
        self.0.datum()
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

/// Builds an object. Values stay binary throughout; a missing one becomes JSON null.
#[derive(Default)]
pub struct JsonObject(Vec<(Text, Member)>);

enum Member {
    Null,
    Number(i64),
    String(Text),
    Json(Json),
}

impl JsonObject {
    pub fn number(mut self, key: &str, value: i64) -> Self {
        self.0.push((Text::new(key), Member::Number(value)));
        self
    }

    pub fn text(mut self, key: &str, value: Option<&Text>) -> Self {
        self.0.push((Text::new(key), value.cloned().map_or(Member::Null, Member::String)));
        self
    }

    pub fn json(mut self, key: Text, value: Option<Json>) -> Self {
        self.0.push((key, value.map_or(Member::Null, Member::Json)));
        self
    }

    pub fn build(self) -> Json {
        let text_value = |text: &Text| {
            let mut value = JsonbValue { type_: jbvType::jbvString, ..Default::default() };
            let bytes = text.bytes();
            value.val.string.val = bytes.as_ptr().cast_mut().cast();
            value.val.string.len = bytes.len() as _;
            value
        };
        let mut state = std::ptr::null_mut();
        // SAFETY: tokens are pushed in a valid order, and what they point to outlives the conversion.
        super::memory::in_scratch_memory(|| unsafe {
            pg_sys::pushJsonbValue(&mut state, Token::WJB_BEGIN_OBJECT, std::ptr::null_mut());
            for (key, member) in &self.0 {
                check_interrupts();
                pg_sys::pushJsonbValue(&mut state, Token::WJB_KEY, &mut text_value(key));
                let mut value = JsonbValue { type_: jbvType::jbvNull, ..Default::default() };
                match member {
                    Member::Null => {}
                    Member::String(text) => value = text_value(text),
                    Member::Number(number) => {
                        value.type_ = jbvType::jbvNumeric;
                        value.val.numeric = pg_sys::int64_to_numeric(*number);
                    }
                    Member::Json(json) => {
                        let jsonb =
                            pg_sys::pg_detoast_datum(json.datum().cast_mut_ptr()).cast::<pg_sys::Jsonb>();
                        if !pg_sys::JsonbExtractScalar(&raw mut (*jsonb).root, &mut value) {
                            value.type_ = jbvType::jbvBinary;
                            value.val.binary.data = &raw mut (*jsonb).root;
                            value.val.binary.len = json.size() as _;
                        }
                    }
                }
                pg_sys::pushJsonbValue(&mut state, Token::WJB_VALUE, &mut value);
            }
            let object = pg_sys::pushJsonbValue(&mut state, Token::WJB_END_OBJECT, std::ptr::null_mut());
            Json(Varlena::adopt(pg_sys::JsonbValueToJsonb(object).into()))
        })
    }
}
