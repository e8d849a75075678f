//! Builds a `jsonb` object in the stored format, which never changes between major versions.
//!
//! The server's own builder unpacks each member by recursion, so a value that it accepted can be too
//! deep to go into an object. Here a member's bytes are only copied.

use super::interrupts::check_interrupts;
use super::json::Json;
use super::text::Text;
use super::time::Time;
use super::value::Varlena;
use pgrx::pg_sys;

const WORD: usize = 4;

/// A missing value becomes JSON null. Of two equal keys, the later stays.
#[derive(Default)]
pub struct JsonObject(Vec<(Text, Member)>);

enum Member {
    Null,
    Number(i64),
    String(Text),
    Json(Json),
}

/// A container's entries, and the bytes that they describe.
#[derive(Default)]
struct Children {
    entries: Vec<u32>,
    data: Vec<u8>,
}

impl Children {
    fn push(&mut self, kind: u32, bytes: &[u8]) {
        let start = self.data.len();
        let is_aligned = matches!(kind, pg_sys::JENTRY_ISNUMERIC | pg_sys::JENTRY_ISCONTAINER);
        let padded = if is_aligned { start.next_multiple_of(WORD) } else { start };
        let end = padded + bytes.len();
        assert!(end <= pg_sys::JENTRY_OFFLENMASK as usize, "the object is too large for jsonb");
        assert!(self.data.try_reserve(end - start).is_ok(), "out of memory");
        self.data.resize(padded, 0);
        self.data.extend_from_slice(bytes);
        self.entries.push(match self.entries.len() % pg_sys::JB_OFFSET_STRIDE as usize {
            0 => kind | pg_sys::JENTRY_HAS_OFF | end as u32,
            _ => kind | (end - start) as u32,
        });
    }

    fn push_json(&mut self, content: &[u8]) {
        let word =
            |place: usize| u32::from_ne_bytes(std::array::from_fn(|byte| content[place * WORD + byte]));
        // A scalar is stored as an array of one.
        match word(0) & pg_sys::JB_FSCALAR {
            0 => self.push(pg_sys::JENTRY_ISCONTAINER, content),
            _ => self.push(word(1) & pg_sys::JENTRY_TYPEMASK, &content[2 * WORD..]),
        }
    }

    fn push_member(&mut self, member: &Member) {
        match member {
            Member::Null => self.push(pg_sys::JENTRY_ISNULL, &[]),
            Member::String(text) => self.push(pg_sys::JENTRY_ISSTRING, text.bytes()),
            Member::Json(json) => super::memory::in_scratch_memory(|| self.push_json(json.0.content())),
            // SAFETY: the server returns a new, plain value, whose header gives its size.
            Member::Number(number) => unsafe {
                let numeric = pg_sys::int64_to_numeric(*number);
                let bytes = std::slice::from_raw_parts(numeric.cast(), pgrx::varsize(numeric.cast()));
                self.push(pg_sys::JENTRY_ISNUMERIC, bytes);
                pg_sys::pfree(numeric.cast());
            },
        }
    }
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

    /// In ISO 8601, as `to_jsonb` gives it in UTC.
    pub fn time(self, key: &str, value: Option<Time>) -> Self {
        let time = value.and_then(|time| chrono::DateTime::from_timestamp_micros(time.unix()));
        self.text(key, time.map(|time| Text::new(&time.to_rfc3339())).as_ref())
    }

    pub fn json(mut self, key: Text, value: Option<Json>) -> Self {
        self.0.push((key, value.map_or(Member::Null, Member::Json)));
        self
    }

    pub fn build(self) -> Json {
        let (mut pairs, mut children) = (self.0, Children::default());
        pairs.reverse();
        pairs.sort_by(|(one, _), (other, _)| (one.size(), one.bytes()).cmp(&(other.size(), other.bytes())));
        pairs.dedup_by(|(one, _), (other, _)| one == other);
        pairs.iter().for_each(|(key, _)| children.push(pg_sys::JENTRY_ISSTRING, key.bytes()));
        for (_, member) in &pairs {
            check_interrupts();
            children.push_member(member);
        }
        let header = [pg_sys::JB_FOBJECT | pairs.len() as u32].into_iter().chain(children.entries);
        let header: Vec<_> = header.flat_map(u32::to_ne_bytes).collect();
        Json(Varlena::from_parts(&header, &children.data))
    }
}
