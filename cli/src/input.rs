//! Reading a text file as any editor saves it.

use anyhow::{Context, anyhow};
use std::fmt::Display;
use std::io::Read;
use std::path::Path;

pub struct Input {
    /// What errors call it.
    pub label: String,
    /// With `\n` for every line end, and no byte order mark.
    pub text: String,
}

/// What is not UTF-16 after all becomes a byte that is not UTF-8, to be reported with its line.
fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<u8> {
    let (pairs, rest) = bytes.as_chunks();
    let letters = char::decode_utf16(pairs.iter().copied().map(unit));
    let encoded =
        letters.flat_map(|letter| letter.map_or(vec![0xff], |letter| letter.to_string().into_bytes()));
    encoded.chain(rest.iter().map(|_| 0xff)).collect()
}

impl Input {
    /// `-` is standard input.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        let (label, outcome) = match path == "-" {
            true => ("standard input".into(), std::io::stdin().read_to_end(&mut bytes)),
            false => (
                path.display().to_string(),
                std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
            ),
        };
        outcome.with_context(|| format!("cannot read {label}"))?;
        Self::decode(label, bytes)
    }

    pub fn decode(label: String, bytes: Vec<u8>) -> anyhow::Result<Self> {
        let bytes = match bytes.as_slice() {
            [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
            _ => bytes,
        };
        // DOS ends a file with Ctrl-Z.
        let bytes = bytes.strip_suffix(b"\x1a").unwrap_or(&bytes);
        let line_end = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
        let mut input = Self { label, text: String::with_capacity(bytes.len() + 1) };
        for (number, line) in (1..).zip(bytes.split(|byte| *byte == line_end)) {
            // Files that were joined have a mark at the start of each.
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
            let is_comment = line.trim_ascii_start().starts_with(b"#");
            if line.contains(&0) || (!is_comment && str::from_utf8(line).is_err()) {
                return Err(input.error(number, "this is not UTF-8 text: save the file as UTF-8"));
            }
            input.text.push_str(String::from_utf8_lossy(line).trim_end_matches('\r'));
            input.text.push('\n');
        }
        input.text.pop();
        Ok(input)
    }

    /// The lines that are not blank, with their numbers.
    pub fn lines(&self) -> impl Iterator<Item = (usize, &str)> {
        (1..).zip(self.text.split('\n')).filter(|(_, line)| !line.trim().is_empty())
    }

    pub fn error(&self, line: usize, cause: impl Display) -> anyhow::Error {
        anyhow!("{}, line {line}: {cause}", self.label)
    }
}
