//! Rewrites a schedule as an expression that fires when pg_cron would.
//!
//! pg_cron stops reading a field at the first character that it does not expect, ignores all after the fifth
//! field, and takes a range that runs backwards as empty.

use std::collections::BTreeSet;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"];
const MONTH_LENGTHS: [u32; 12] = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
const MACROS: [&str; 8] =
    ["@reboot", "@yearly", "@annually", "@monthly", "@weekly", "@daily", "@midnight", "@hourly"];

struct Unit {
    low: u32,
    high: u32,
    /// The widest step that our own grammar takes.
    cycle: u32,
    names: &'static [&'static str],
}

const UNITS: [Unit; 5] = [
    Unit { low: 0, high: 59, cycle: 60, names: &[] },
    Unit { low: 0, high: 23, cycle: 24, names: &[] },
    Unit { low: 1, high: 31, cycle: 31, names: &[] },
    Unit { low: 1, high: 12, cycle: 12, names: &MONTHS },
    Unit { low: 0, high: 7, cycle: 7, names: &WEEKDAYS },
];

pub struct Reading {
    /// `None` if it never fires.
    pub expression: Option<String>,
    /// Where it does not mean what its writer may think.
    pub remarks: Vec<&'static str>,
}

struct Field {
    /// The items that match something.
    items: Vec<String>,
    values: BTreeSet<u32>,
}

impl Field {
    fn has_star(&self) -> bool {
        self.items.first().is_some_and(|item| item.starts_with('*'))
    }
}

fn take_word<'a>(rest: &mut &'a str) -> &'a str {
    let word;
    (word, *rest) =
        rest.split_at(rest.find(|letter: char| !letter.is_ascii_alphanumeric()).unwrap_or(rest.len()));
    word
}

fn take(rest: &mut &str, sign: char) -> bool {
    rest.strip_prefix(sign).map(|after| *rest = after).is_some()
}

impl Unit {
    fn take_value(&self, rest: &mut &str) -> Option<u32> {
        let word = take_word(rest);
        let named = self.names.iter().position(|name| name.eq_ignore_ascii_case(word));
        let value = named.map(|place| self.low + place as u32).or_else(|| word.parse().ok())?;
        (self.low..=self.high).contains(&value).then_some(value)
    }

    fn read(&self, mut rest: &str, remarks: &mut BTreeSet<&'static str>) -> Option<Field> {
        let mut field = Field { items: Vec::new(), values: BTreeSet::new() };
        for place in 0.. {
            let (start, is_star) = (rest, take(&mut rest, '*'));
            let first = if is_star { self.low } else { self.take_value(&mut rest)? };
            let is_range = !is_star && take(&mut rest, '-');
            let last = match is_range {
                true => self.take_value(&mut rest)?,
                false if is_star => self.high,
                false => first,
            };
            let range = &start[..start.len() - rest.len()];
            let step = match take(&mut rest, '/') {
                true if is_star || is_range => {
                    take_word(&mut rest).parse::<i32>().ok().filter(|step| *step > 0)? as u32
                }
                true => return None,
                false => 1,
            };
            field.values.extend((first..=last).step_by(step as usize));
            if last < first {
                remarks.insert("in pg_cron a range that runs backwards matches nothing");
            } else if is_star && place > 0 && field.items.is_empty() {
                // At the front it would change how the two day fields combine.
                field.items.push(format!("{first}-{last}/{}", step.min(self.cycle)));
            } else if step > self.cycle {
                remarks.insert("in pg_cron a step wider than its field matches only the first value");
                field.items.push(if is_star { format!("{range}/{}", self.cycle) } else { first.to_string() });
            } else {
                field.items.push(start[..start.len() - rest.len()].into());
            }
            if !take(&mut rest, ',') {
                break;
            }
        }
        if !rest.is_empty() {
            remarks.insert("pg_cron ignores the rest of a field from a sign that it does not know");
        }
        Some(field)
    }
}

/// `None` if pg_cron refuses it. The inner one, if it never fires.
fn read_fields(words: &[&str], remarks: &mut BTreeSet<&'static str>) -> Option<Option<String>> {
    let read = |(place, (unit, word)): (usize, (&Unit, &&str))| match (place, *word) {
        (2, "$") => Some(Field { items: vec!["$".into()], values: [1].into() }),
        _ => unit.read(word, remarks),
    };
    let fields: Vec<_> = UNITS.iter().zip(words).enumerate().map(read).collect::<Option<_>>()?;
    let [minute, hour, day, month, weekday] = &fields[..] else { return None };
    let longest = month.values.iter().map(|month| MONTH_LENGTHS[*month as usize - 1]).max().unwrap_or(0);
    let (has_day, has_weekday) =
        (day.values.first().is_some_and(|day| *day <= longest), !weekday.values.is_empty());
    let fires = match day.has_star() || weekday.has_star() {
        true => has_day && has_weekday,
        false => has_day || has_weekday,
    };
    if !fires || [minute, hour, month].iter().any(|field| field.values.is_empty()) {
        remarks.insert("no time matches it");
        return Some(None);
    }
    // Where either day field may match, an empty one leaves it to the other.
    let text = |field: &Field| if field.items.is_empty() { "*".into() } else { field.items.join(",") };
    Some(Some(fields.iter().map(text).collect::<Vec<_>>().join(" ")))
}

/// What pg_cron refuses comes back as it is, but for a sixth field.
pub fn read(schedule: &str) -> Reading {
    let lines = schedule.lines().skip_while(|line| line.trim().is_empty() || line.trim().starts_with('#'));
    let words: Vec<_> = lines.flat_map(str::split_whitespace).collect();
    let mut remarks = BTreeSet::new();
    let (expression, used) = match words.first().copied().unwrap_or_default() {
        "@restart" => (Some("@reboot".into()), 1),
        first if MACROS.contains(&first) => (Some(first.into()), 1),
        _ => match read_fields(&words, &mut remarks) {
            Some(expression) => (expression, UNITS.len()),
            None if is_like_cron(&words) => (Some(words[..UNITS.len()].join(" ")), UNITS.len()),
            None => return Reading { expression: Some(schedule.into()), remarks: Vec::new() },
        },
    };
    if words.len() > used {
        remarks.insert(match used {
            1 => "pg_cron ignores all after the macro",
            _ => "pg_cron ignores all after the fifth field",
        });
    }
    Reading { expression, remarks: remarks.into_iter().collect() }
}

/// As against an interval in words, such as `3 days and 4 hours`.
fn is_like_cron(words: &[&str]) -> bool {
    let is_numeric = |word: &&str| word.starts_with(|letter: char| letter == '*' || letter.is_ascii_digit());
    words.len() >= UNITS.len() && words[..2].iter().all(is_numeric)
}
