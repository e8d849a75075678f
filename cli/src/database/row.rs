//! Values in the text form that the server reads and writes.

use super::Problem;
use std::sync::Arc;

pub struct Row {
    names: Arc<[String]>,
    cells: Vec<Option<String>>,
}

/// A column's position or name.
pub trait Column: std::fmt::Display {
    fn place(&self, names: &[String]) -> Option<usize>;
}

impl Column for usize {
    fn place(&self, names: &[String]) -> Option<usize> {
        Some(*self).filter(|place| *place < names.len())
    }
}

impl Column for &str {
    fn place(&self, names: &[String]) -> Option<usize> {
        names.iter().position(|name| name == self)
    }
}

pub trait FromCell<'a>: Sized {
    /// `cell` is `None` for NULL. Returns `None` if it is no such value.
    fn read(cell: Option<&'a str>) -> Option<Self>;
}

impl<'a> FromCell<'a> for &'a str {
    fn read(cell: Option<&'a str>) -> Option<Self> {
        cell
    }
}

impl FromCell<'_> for bool {
    fn read(cell: Option<&str>) -> Option<Self> {
        cell.map(|text| text == "t")
    }
}

macro_rules! parsed {
    ($($kind:ty),+) => {$(
        impl FromCell<'_> for $kind {
            fn read(cell: Option<&str>) -> Option<Self> {
                cell?.parse().ok()
            }
        }
    )+};
}
parsed!(String, i64, f64);

impl<'a, T: FromCell<'a>> FromCell<'a> for Option<T> {
    fn read(cell: Option<&'a str>) -> Option<Self> {
        if cell.is_none() { Some(None) } else { T::read(cell).map(Some) }
    }
}

/// An array of one dimension.
impl<T: for<'a> FromCell<'a>> FromCell<'_> for Vec<T> {
    fn read(cell: Option<&str>) -> Option<Self> {
        let mut letters = cell?.strip_prefix('{')?.strip_suffix('}')?.chars().peekable();
        let mut elements = Vec::new();
        while let Some(&first) = letters.peek() {
            let (mut text, mut is_quoted) = (String::new(), false);
            while let Some(letter) = letters.next() {
                match letter {
                    ',' if !is_quoted => break,
                    '"' => is_quoted = !is_quoted,
                    '\\' => text.push(letters.next()?),
                    _ => text.push(letter),
                }
            }
            elements.push(T::read(Some(text.as_str()).filter(|text| first == '"' || *text != "NULL"))?);
        }
        Some(elements)
    }
}

/// The text of an array with these elements.
pub fn array(elements: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let quoted = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    format!("{{{}}}", elements.into_iter().map(|text| quoted(text.as_ref())).collect::<Vec<_>>().join(","))
}

impl Row {
    pub(super) fn new(names: Arc<[String]>, cells: Vec<Option<String>>) -> Self {
        Self { names, cells }
    }

    pub fn try_get<'a, C: Column, T: FromCell<'a>>(&'a self, column: C) -> Result<T, Problem> {
        let value = column.place(&self.names).and_then(|place| T::read(self.cells[place].as_deref()));
        value.ok_or_else(|| {
            Problem::refusal("42804", &format!("the server's column {column} is not as expected"), None)
        })
    }

    /// Each column's name and text.
    pub fn cells(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.names.iter().map(String::as_str).zip(self.cells.iter().map(Option::as_deref))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_array_keeps_any_text_and_tells_null_from_the_word() {
        let texts = ["", "NULL", "a,b", "{\"\\}", " é\n"].map(String::from).to_vec();
        assert_eq!(Vec::read(Some(&array(&texts))), Some(texts));
        assert_eq!(Vec::read(Some("{1,NULL}")), Some(vec![Some(1_i64), None]));
        assert_eq!(Vec::<String>::read(Some("{}")), Some(vec![]));
    }
}
