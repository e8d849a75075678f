//! A place in a phrase's tokens.

use super::super::{Refusal, refuse};
use super::words::Token::{self, *};
use super::{EXAMPLES, NEEDS_START, refuse_unnamed_times};

#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    tokens: &'a [Token],
    spellings: &'a [String],
    place: usize,
}

impl<'a> Reader<'a> {
    pub fn new(tokens: &'a [Token], spellings: &'a [String]) -> Self {
        Self { tokens, spellings, place: 0 }
    }

    pub fn rest(&self) -> &'a [Token] {
        &self.tokens[self.place..]
    }

    pub fn previous(&self) -> Option<Token> {
        self.tokens[..self.place].last().copied()
    }

    /// How the next token was written.
    pub fn spelling(&self) -> &'a str {
        self.spellings.get(self.place).map_or("", String::as_str)
    }

    pub fn skip(&mut self, count: usize) {
        self.place += count;
    }

    pub fn take(&mut self, token: Token) -> bool {
        let is_next = self.rest().first() == Some(&token);
        self.skip(is_next.into());
        is_next
    }

    /// Moves on only if `read` finds something.
    pub fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        read(&mut ahead).inspect(|_| *self = ahead)
    }

    /// Items with commas or "and" between them. Any of `fillers` may come before the later ones.
    pub fn list<T>(&mut self, fillers: &[&'static str], item: impl Fn(&mut Self) -> Option<T>) -> Vec<T> {
        let later = |reader: &mut Self| {
            if !reader.take(Word("and")) {
                return None;
            }
            while reader.take(Word("and")) || fillers.iter().any(|filler| reader.take(Word(filler))) {}
            item(reader)
        };
        let mut items = Vec::from_iter(self.attempt(&item));
        while let Some(next) = items.first().and_then(|_| self.attempt(later)) {
            items.push(next);
        }
        items
    }

    pub fn has_days_ahead(&self) -> bool {
        self.rest()
            .iter()
            .any(|token| matches!(token, Weekday(_) | Ordinal(_) | Word("weekday" | "weekend" | "last")))
    }

    /// Says what is wrong with the next token.
    pub fn refuse<T>(&self) -> Result<T, Refusal> {
        let word = self.spelling();
        match self.rest() {
            [Word("other"), ..] => {
                refuse(format!("\"{word}\" does not say which one is the first"), NEEDS_START)
            }
            [Word("biweekly"), ..] => refuse(format!("\"{word}\" does not say on which days"), NEEDS_START),
            [Word("times"), ..] | [Number(_), Word("times"), ..] => refuse_unnamed_times(),
            [Word("today"), ..] => refuse(
                format!("\"{word}\" depends on when it is read"),
                "For a single run, write '@at 2030-01-31 09:00'.",
            ),
            [Word("starting" | "from"), ..] => refuse(
                format!("\"{word}\" gives a start without an end"),
                "Pass the first time as starts_at, or write a range such as 'from 9am to 5pm'.",
            ),
            [Unknown, ..] => refuse(format!("\"{word}\" is not understood"), EXAMPLES),
            [Word("at"), _, ..] => refuse("what follows \"at\" is not a time of day", EXAMPLES),
            [Number(_), Weekday(_) | Word("weekday" | "weekend"), ..] => {
                refuse("it does not say which one is the first", NEEDS_START)
            }
            [Word(_)] => refuse(format!("it ends with \"{word}\""), EXAMPLES),
            _ => refuse(format!("\"{word}\" is out of place"), EXAMPLES),
        }
    }
}
