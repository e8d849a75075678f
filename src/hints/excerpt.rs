//! The start of a message, in a fixed size for shared memory.

const LONGEST: usize = 240;

#[derive(Clone, Copy)]
pub struct Excerpt {
    length: usize,
    bytes: [u8; LONGEST],
}

impl From<&str> for Excerpt {
    fn from(text: &str) -> Self {
        let (length, mut bytes) = (text.floor_char_boundary(LONGEST), [0; LONGEST]);
        bytes[..length].copy_from_slice(&text.as_bytes()[..length]);
        Self { length, bytes }
    }
}

impl Excerpt {
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }
}
