//! Splits a phrase into tokens, and gives the ways of saying one thing one token.

use super::super::field::Unit;

/// How sure it is which half of the day a time means.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Half {
    /// With am or pm, a leading zero, or an hour from 13 on.
    Known,
    /// `9:30`, which is read on the 24-hour clock unless something casts doubt on that.
    Likely,
    /// `9`.
    Unknown,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Clock {
    pub hour: u32,
    pub minute: u32,
    pub second: u32,
    pub half: Half,
    /// Whether it is written with am or pm, and then whether with pm.
    pub is_pm: Option<bool>,
}

impl Clock {
    pub fn at_hour(hour: u32, half: Half) -> Self {
        let half = if (1..=12).contains(&hour) { half } else { Half::Known };
        Self { hour, minute: 0, second: 0, half, is_pm: None }
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Period {
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Token {
    Number(u32),
    Ordinal(u32),
    Time(Clock),
    /// `:05`.
    Mark(u32),
    Weekday(u16),
    Month(u16),
    Unit(Period),
    /// One of `WORDS`, by its first spelling.
    Word(&'static str),
    Unknown,
}

const WORDS: [&str; 25] = [
    "every each",
    "at @",
    "on in of during",
    "the",
    "and , &",
    "to through thru until till - ..",
    "from",
    "between",
    "except excluding",
    "last final",
    "past after",
    "weekday weekdays workday workdays",
    "weekend weekends",
    "am",
    "pm",
    "oclock",
    "morning mornings",
    "afternoon afternoons",
    "evening evenings",
    "night nights",
    "other alternate alternating",
    "times",
    "biweekly fortnightly fortnight bimonthly semimonthly",
    "today tomorrow tonight next now",
    "starting beginning",
];
pub(super) const UNITS: [(Period, &str); 8] = [
    (Period::Second, "seconds sec secs s"),
    (Period::Minute, "minute minutes min mins m"),
    (Period::Hour, "hour hours hr hrs h"),
    (Period::Day, "day days"),
    (Period::Week, "week weeks"),
    (Period::Month, "month months"),
    (Period::Quarter, "quarter quarters"),
    (Period::Year, "year years"),
];
const NUMBERS: &str = "one two three four five six seven eight nine ten eleven twelve thirteen fourteen \
    fifteen sixteen seventeen eighteen nineteen twenty thirty forty fifty sixty";
const ORDINALS: &str = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth \
    thirteenth fourteenth fifteenth sixteenth seventeenth eighteenth nineteenth twentieth thirtieth";
/// Applied in order, to whole words. A bar separates the sayings that mean the same.
const IDIOMS: &[(&str, &str)] = &[
    ("a . m .|a . m", "am"),
    ("p . m .|p . m", "pm"),
    ("o \" clock", "oclock"),
    ("12 noon|12:00 noon|noon|midday", "12:00:00"),
    ("12 midnight|12:00 midnight|midnight", "00:00"),
    ("bi - weekly|bi - monthly|semi - monthly", "biweekly"),
    ("once a|once an|once per|once every|once each", "every"),
    ("twice", "2 times"),
    ("times a day|times per day", "times daily"),
    ("once daily|daily|everyday", "every day"),
    ("nightly", "every night"),
    ("hourly", "every hour"),
    ("once weekly|weekly", "every week"),
    ("once monthly|monthly", "every month"),
    ("quarterly", "every quarter"),
    ("yearly|annually", "every year"),
    ("on the half hour|on the half - hour", "at :30"),
    ("on the hour|at the top of the hour", "at :00"),
    ("at the top of every hour|at the start of every hour", "every hour at :00"),
    ("half an hour|half hour|half - hour", "30 minutes"),
    ("quarter of an hour|quarter hour|quarter - hour", "15 minutes"),
    ("half past", "30 past"),
    ("a quarter past|quarter past", "15 past"),
    ("past the hour|after the hour", "past"),
    ("business day|business days|working day|working days|work day|work days|week day|week days", "weekday"),
    ("weekend day|weekend days", "weekend"),
    ("next to last|next - to - last|penultimate", "2nd last"),
    ("- to - last|- last", "last"),
    ("but not|except for", "except"),
    ("every single", "every"),
    ("and also|also", "and"),
    ("every day of the week|every day of the month|every day of the year|7 days a week", "every day"),
    ("only", ""),
];

/// Runs of letters; runs of digits with their colons and suffix; and each other sign alone.
fn lexemes(text: &str) -> Vec<&str> {
    let (mut rest, mut found) = (text.trim_start(), Vec::new());
    while let Some(first) = rest.chars().next() {
        let run = |text: &str, belongs: fn(char) -> bool| {
            text.find(|letter| !belongs(letter)).unwrap_or(text.len())
        };
        let length = match first {
            '0'..='9' | ':' => {
                let digits = run(rest, |letter| letter.is_ascii_digit() || ":.".contains(letter));
                let digits = rest[..digits].split("..").next().unwrap_or("").trim_end_matches('.').len();
                let suffix = &rest[digits..][..run(&rest[digits..], char::is_alphabetic)];
                digits + if ["st", "nd", "rd", "th"].contains(&suffix) { 2 } else { 0 }
            }
            _ if first.is_alphabetic() => run(rest, char::is_alphabetic),
            _ if rest.starts_with("..") => 2,
            _ => first.len_utf8(),
        };
        found.push(&rest[..length]);
        rest = rest[length..].trim_start();
    }
    found
}

fn spelt_out(names: &str, word: &str) -> Option<u32> {
    let place = names.split(' ').position(|name| name == word)? as u32 + 1;
    Some(if place > 20 { (place - 18) * 10 } else { place })
}

fn numeric(word: &str, is_before_am_or_pm: bool) -> Option<Token> {
    let digits = word.trim_end_matches(char::is_alphabetic);
    if digits.len() < word.len() {
        return digits.parse().ok().map(Token::Ordinal);
    }
    let pair = |text: &str| text.parse().ok().filter(|_| text.len() == 2);
    let pieces: Vec<_> = word.split(|letter| letter == ':' || letter == '.' && is_before_am_or_pm).collect();
    let (hour, minute, second) = match pieces[..] {
        [number] => return number.parse().ok().map(Token::Number),
        ["", minute] => return pair(minute).map(Token::Mark),
        [hour, minute] => (hour, pair(minute)?, 0),
        [hour, minute, second] => (hour, pair(minute)?, pair(second)?),
        _ => return None,
    };
    let half = if hour.starts_with('0') || word == "12:00:00" { Half::Known } else { Half::Likely };
    Some(Token::Time(Clock { minute, second, ..Clock::at_hour(hour.parse().ok()?, half) }))
}

fn token(word: &str, next: &str) -> Token {
    let is_among = |spellings: &str| spellings.split(' ').any(|spelling| spelling == word);
    let known = WORDS.into_iter().find(|spellings| is_among(spellings));
    (known.and_then(|spellings| spellings.split(' ').next()).map(Token::Word))
        .or_else(|| UNITS.iter().find(|(_, spellings)| is_among(spellings)).map(|unit| Token::Unit(unit.0)))
        .or_else(|| spelt_out(NUMBERS, word).map(Token::Number))
        .or_else(|| spelt_out(ORDINALS, word).map(Token::Ordinal))
        .or_else(|| Unit::Weekday.named(word.strip_suffix('s').unwrap_or(word)).map(Token::Weekday))
        .or_else(|| Unit::Month.named(word).map(Token::Month))
        .or_else(|| numeric(word, next == "am" || next == "pm"))
        .unwrap_or(Token::Unknown)
}

/// A token, and the words that it stands for.
pub(super) type Spelt = (Token, String);

/// What the last token and this one are together, if they are one thing.
fn merged((last, spelling): &Spelt, token: Token) -> Option<Token> {
    use Token::*;
    let is_tens =
        |tens: u32| tens >= 20 && tens.is_multiple_of(10) && spelling.starts_with(char::is_alphabetic);
    Some(match (*last, token) {
        (Number(tens), Word("to")) if is_tens(tens) => *last,
        (Number(tens), Number(ones @ 1..10)) if is_tens(tens) => Number(tens + ones),
        (Number(tens), Ordinal(ones @ 1..10)) if is_tens(tens) => Ordinal(tens + ones),
        (Number(hour), Word("oclock")) => Time(Clock::at_hour(hour, Half::Unknown)),
        (Number(hour), Word(half @ ("am" | "pm"))) => {
            Time(Clock { is_pm: Some(half == "pm"), ..Clock::at_hour(hour, Half::Known) })
        }
        (Time(clock), Word(half @ ("am" | "pm"))) if clock.is_pm.is_none() => {
            Time(Clock { is_pm: Some(half == "pm"), half: Half::Known, ..clock })
        }
        _ => return None,
    })
}

/// "second" is a unit, unless it counts what follows it.
fn settle_seconds(tokens: &mut [Spelt]) {
    use Token::*;
    for place in 1..tokens.len() {
        let counts = matches!(
            tokens.get(place + 1).map(|next| next.0),
            Some(Weekday(_) | Unit(_) | Word("weekday" | "weekend" | "last" | "to" | "and"))
        ) || tokens.get(place + 1).is_some_and(|next| next.1 == "of");
        if tokens[place].1 == "second" && !counts && matches!(tokens[place - 1].0, Number(1) | Word("every"))
        {
            tokens[place].0 = Unit(Period::Second);
        }
    }
}

/// "half past 9" and "10 minutes past 5pm" become one time.
fn settle_minutes_past(tokens: &mut Vec<Spelt>) {
    use Token::*;
    for place in (0..tokens.len()).rev() {
        let ahead: Vec<_> = tokens.iter().skip(place).take(4).map(|spelt| spelt.0).collect();
        let (length, minute, hour) = match ahead[..] {
            [Number(minute), Word("past"), hour, ..] => (3, minute, hour),
            [Number(minute), Unit(Period::Minute), Word("past"), hour] => (4, minute, hour),
            _ => continue,
        };
        let clock = match hour {
            Number(hour) => Clock::at_hour(hour, Half::Unknown),
            Time(clock) if clock.minute == 0 => clock,
            _ => continue,
        };
        let spelling = tokens.drain(place..place + length).map(|spelt| spelt.1).collect::<Vec<_>>().join(" ");
        tokens.insert(place, (Time(Clock { minute, ..clock }), spelling));
    }
}

/// "from A to B" and "between A and B" become "A to B".
fn settle_ranges(tokens: &mut Vec<Spelt>) {
    for place in (0..tokens.len()).rev() {
        let joint = place + 2 + usize::from(tokens.get(place + 1).is_some_and(|next| next.1 == "the"));
        if let (Token::Word("from" | "between"), Some(Token::Word("to")))
        | (Token::Word("between"), Some(Token::Word("and"))) =
            (tokens[place].0, tokens.get(joint).map(|joint| joint.0))
        {
            tokens[joint].0 = Token::Word("to");
            tokens.remove(place);
        }
    }
}

pub(super) fn tokens(text: &str) -> Vec<Spelt> {
    let mut text = format!(" {} ", lexemes(&text.to_lowercase()).join(" "));
    for (sayings, meaning) in IDIOMS {
        for saying in sayings.split('|') {
            if text.contains(saying) {
                text = text.replace(&format!(" {saying} "), &format!(" {meaning} "));
            }
        }
    }
    let words: Vec<_> = text.split_whitespace().skip_while(|word| ["run", "runs"].contains(word)).collect();
    let mut tokens: Vec<Spelt> = Vec::new();
    for (place, word) in words.iter().enumerate() {
        let follows_name = matches!(tokens.last(), Some((Token::Weekday(_) | Token::Month(_), _)));
        let token = match *word {
            "." if follows_name || place + 1 == words.len() => continue,
            "/" if follows_name => Token::Word("and"),
            _ => token(word, words.get(place + 1).unwrap_or(&"")),
        };
        match tokens.last_mut().and_then(|last| Some((merged(last, token)?, last))) {
            Some((both, last)) => *last = (both, format!("{} {word}", last.1)),
            None => tokens.push((token, word.to_string())),
        }
    }
    settle_seconds(&mut tokens);
    settle_minutes_past(&mut tokens);
    settle_ranges(&mut tokens);
    tokens
}
