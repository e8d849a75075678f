use super::due::{Missed, Policy, due};
use super::*;
use chrono::{DateTime, Datelike, Offset, TimeZone, Timelike};
use chrono_tz::Tz;
use fastrand::Rng;

const MINUTE: i64 = 60 * MICROS;
pub(super) const DAY: i64 = 1_440 * MINUTE;
pub(super) const ZONES: [&str; 14] = [
    "America/New_York",
    "America/Havana",
    "America/Santiago",
    "America/Sao_Paulo",
    "America/St_Johns",
    "Europe/Berlin",
    "Europe/Dublin",
    "Africa/Cairo",
    "Africa/Casablanca",
    "Asia/Tehran",
    "Australia/Lord_Howe",
    "Pacific/Chatham",
    "Pacific/Apia",
    "Antarctica/Troll",
];

/// A zone's changes from 2009 to 2026, and none after.
#[derive(Clone)]
pub(super) struct Changes(Rc<Vec<(i64, i64)>>);

impl Changes {
    pub(super) fn of(name: &str) -> Self {
        let zone: Tz = name.parse().unwrap();
        let offset =
            |second| i64::from(zone.timestamp_opt(second, 0).unwrap().offset().fix().local_minus_utc());
        let mut changes = vec![(i64::MIN, offset(1_230_768_000))];
        for day in
            (1_230_768_000..1_798_761_600).step_by(86_400).filter(|day| offset(*day) != offset(day + 86_400))
        {
            let at = (day..=day + 86_400).step_by(60).find(|second| offset(*second) != offset(day)).unwrap();
            changes.push((at, offset(at)));
        }
        Self(changes.into())
    }

    pub(super) fn near_a_change(&self, random: &mut Rng) -> i64 {
        self.0[random.usize(1..self.0.len())].0 * MICROS - random.i64(0..DAY)
    }
}

impl Zone for Changes {
    fn offset_until(&self, second: i64) -> (i64, Option<i64>) {
        let next = self.0.partition_point(|(start, _)| *start <= second);
        (self.0[next - 1].1, self.0.get(next).map(|(start, _)| *start))
    }
}

pub(super) fn calendar(
    expression: &str,
    exclude: Option<&str>,
    zone: &Changes,
    anchor: i64,
) -> Calendar<Changes> {
    let exclusion = exclude.map(|text| Exclusion::parse(text).unwrap()).unwrap_or_default().into();
    Calendar {
        expression: Parsed::new(expression, "").unwrap().expression,
        exclusion,
        zone: zone.clone(),
        anchor,
    }
}

/// A five-field pattern that shares no code with the calendar.
struct Reference {
    texts: Vec<String>,
    values: Vec<Vec<u32>>,
}

impl Reference {
    fn random(random: &mut Rng) -> Self {
        let field = |(low, high, stars): (u32, u32, u32)| {
            let mut pick =
                || if high == 23 && random.bool() { random.u32(0..4) } else { random.u32(low..=high) };
            let (first, second) = (pick(), pick());
            match random.u32(0..4 + stars) {
                0 => (first.to_string(), vec![first]),
                1 => (format!("{first},{second}"), vec![first, second]),
                2 if first <= second => (format!("{first}-{second}"), (first..=second).collect()),
                2 => (format!("{first}-{second}"), (first..=high).chain(low..=second).collect()),
                3 => (format!("*/{}", first.max(2)), (low..=high).step_by(first.max(2) as usize).collect()),
                _ => ("*".into(), (low..=high).collect()),
            }
        };
        let (texts, values) =
            [(0, 59, 1), (0, 23, 1), (1, 31, 12), (1, 12, 30), (0, 6, 10)].map(field).into_iter().unzip();
        Self { texts, values }
    }

    fn matches(&self, local_minute: i64) -> bool {
        let time = DateTime::from_timestamp(local_minute * 60, 0).unwrap();
        let parts =
            [time.minute(), time.hour(), time.day(), time.month(), time.weekday().num_days_from_sunday()];
        let has = |field: usize| self.values[field].contains(&parts[field]);
        let both = self.texts[2].starts_with('*') || self.texts[4].starts_with('*');
        has(0) && has(1) && has(3) && if both { has(2) && has(4) } else { has(2) || has(4) }
    }

    fn is_fixed_time(&self) -> bool {
        !self.texts[0].starts_with('*') && !self.texts[1].starts_with('*')
    }
}

/// Steps through real time. A fixed-time pattern fires for each wall-clock minute newly reached.
fn reference_fires(
    patterns: &[Reference],
    excluded: Option<&Reference>,
    zone: &Changes,
    after: i64,
    until: i64,
) -> Vec<i64> {
    let local = |minute: i64| minute + zone.offset_until(minute * 60).0 / 60;
    let start = after / MINUTE - 2_000;
    let mut reached = local(start - 1);
    let fires = |minute: &i64| {
        let (now, before) = (local(*minute), reached);
        reached = reached.max(now);
        let counts = |pattern: &Reference, local| {
            pattern.matches(local) && excluded.is_none_or(|excluded| !excluded.matches(local))
        };
        patterns.iter().any(|pattern| match pattern.is_fixed_time() {
            true => (before + 1..=now).any(|local| counts(pattern, local)),
            false => counts(pattern, now),
        })
    };
    (start..=until / MINUTE)
        .filter(fires)
        .map(|minute| minute * MINUTE)
        .filter(|fire| *fire > after)
        .collect()
}

#[test]
fn fires_and_counts_agree_with_a_minute_by_minute_reference_around_clock_changes() {
    let (mut random, mut compared) = (Rng::with_seed(3), 0);
    for (name, zone) in ZONES.map(|name| (name, Changes::of(name))) {
        for _ in 0..120 {
            let patterns: Vec<_> = (0..random.usize(1..3)).map(|_| Reference::random(&mut random)).collect();
            let excluded = (random.u8(0..4) == 0).then(|| Reference::random(&mut random));
            let text = patterns.iter().map(|pattern| pattern.texts.join(" ")).collect::<Vec<_>>().join("; ");
            let exclude = excluded.as_ref().map(|excluded| excluded.texts.join(" "));
            let after = zone.near_a_change(&mut random);
            let (calendar, until) = (calendar(&text, exclude.as_deref(), &zone, 0), after + 2 * DAY);
            let expected = reference_fires(&patterns, excluded.as_ref(), &zone, after, until);
            let fires: Vec<_> = calendar.fires(after).take_while(|fire| *fire <= until).collect();
            assert_eq!(fires, expected, "{text} less {exclude:?} in {name} after {after}");
            assert_eq!(
                calendar.count(after, until),
                expected.len() as i64,
                "{text} less {exclude:?} in {name} after {after}"
            );
            compared += expected.len();
        }
    }
    assert!(compared > 100_000);
}

#[test]
fn ticking_in_any_steps_yields_the_fires_of_one_tick() {
    let (mut random, zone) = (Rng::with_seed(4), Changes::of("Australia/Lord_Howe"));
    let policy = Policy { missed: Missed::All, grace: None, starts_at: None, ends_at: None };
    let expressions = [
        "*/20 * * * *",
        "30 2 * * *; 15,45 1-3 * * *",
        "every 47 minutes",
        "1 day",
        "1 day and 90 minutes",
        "7 0 * * * *",
    ];
    for (round, expression) in expressions.iter().cycle().take(300).enumerate() {
        let start = zone.near_a_change(&mut random);
        let calendar = calendar(expression, (round % 5 == 0).then_some("10-40 2,9 * * *"), &zone, start);
        let (end, Some(first)) = (start + 5 * DAY, calendar.next(start)) else { continue };
        let (mut now, mut next, mut stepped) = (start, first, Vec::new());
        while now < end {
            now =
                end.min(now + [MICROS, MINUTE, 90 * MINUTE, DAY][random.usize(..4)] * random.i64(1..30) / 10);
            if next <= now {
                let step = due(&calendar, next, now, policy);
                assert_eq!(step.dropped, 0, "{expression} from {start}");
                stepped.extend(step.fires);
                next = step.next.unwrap();
            }
        }
        let once = due(&calendar, first, end, policy);
        assert_eq!(
            (once.fires, once.dropped, once.next),
            (stepped, 0, Some(next)),
            "{expression} from {start}"
        );
    }
}

#[test]
fn catching_up_keeps_the_newest_fires_and_counts_the_rest() {
    let (mut random, zone) = (Rng::with_seed(5), Changes::of("Europe/Berlin"));
    for expression in ["* * * * *", "*/7 * 2 * * *", "every 50 seconds", "0 9 * * *"].iter().cycle().take(60)
    {
        let start = zone.near_a_change(&mut random);
        let calendar = calendar(expression, random.bool().then_some("*/3 * * * SUN"), &zone, start);
        let (first, now) = (calendar.next(start).unwrap(), start + random.i64(3 * DAY..5 * DAY));
        let all: Vec<_> = calendar.fires(start).take_while(|fire| *fire <= now).collect();
        let on_time = all.iter().filter(|fire| now - **fire <= due::ON_TIME).count();
        for (missed, kept) in
            [(Missed::All, 1_000 + on_time), (Missed::Latest, on_time.max(1)), (Missed::Drop, on_time)]
        {
            let due =
                due(&calendar, first, now, Policy { missed, grace: None, starts_at: None, ends_at: None });
            let dropped = all.len().saturating_sub(kept);
            assert_eq!(
                (&due.fires[..], due.dropped),
                (&all[dropped..], dropped as i64),
                "{expression} from {start}"
            );
        }
    }
}

/// Counts the zone lookups and interrupt checks, which every step of a search makes.
pub(super) struct Metered(pub std::cell::Cell<u64>);

impl Zone for Metered {
    fn offset_until(&self, _: i64) -> (i64, Option<i64>) {
        self.check_interrupts();
        (0, None)
    }
    fn check_interrupts(&self) {
        self.0.set(self.0.get() + 1);
    }
}

pub(super) fn metered(parsed: Parsed, anchor: i64) -> Calendar<Metered> {
    Calendar { expression: parsed.expression, exclusion: Rc::default(), zone: Metered(0.into()), anchor }
}

#[test]
fn a_year_of_missed_seconds_costs_only_the_fires_that_are_kept() {
    let calendar = metered(Parsed::new("* * * * * *", "").unwrap(), 0);
    let due = due(
        &calendar,
        0,
        365 * DAY,
        Policy { missed: Missed::All, grace: None, starts_at: None, ends_at: None },
    );
    assert_eq!((due.fires.len(), due.dropped), (1_006, 365 * 86_400 + 1 - 1_006));
    assert!(calendar.zone.0.get() < 5_000);
}

/// Found by `make fuzz`.
#[test]
fn a_long_interval_with_exclusions_is_not_counted_by_the_minute() {
    let exclusion = Exclusion::parse("* 2 * 3/1 1/1 0").unwrap().into();
    let calendar = Calendar { exclusion, ..metered(Parsed::new("212353h", "").unwrap(), 0) };
    assert_eq!(calendar.count(0, 100 * 365 * DAY), 4);
    assert!(calendar.zone.0.get() < 100);
}

#[test]
fn no_string_makes_the_parser_panic_or_a_search_stall() {
    let pieces = [
        "*",
        "*",
        " ",
        " ",
        " ",
        " * ",
        " 0 ",
        "/",
        "-",
        ",",
        ";",
        "?",
        "L",
        "W",
        "#",
        "$",
        "+",
        "0",
        "1",
        "7",
        "31",
        "59",
        "2199",
        "99999999999999999999",
        ".",
        ":",
        "MON",
        "feb",
        "@",
        "@at ",
        "2030-02-28",
        "@after ",
        "every ",
        "@daily",
        "P",
        "T",
        "M",
        "days",
        "ms",
        " and ",
        "é",
        "\u{a0}",
        "\"",
        "\0",
        "\u{2013}",
        "Z",
    ];
    let seeds = [
        "0 0 L * *",
        "0 0 0 29 2 FRI#5 2199",
        "every 1 month and 2.5 days",
        "P1Y2M3DT4H",
        "TZ=UTC H(0-29)/10 H L-3W * ? UTC",
        "cron(0 9 ? * 2-6,6L 2030)",
        "Mon..Fri 27-*~07/2 8..18/2:00:00",
        "DTSTART:20270101T090000 RRULE:FREQ=MONTHLY;BYDAY=-1FR;COUNT=9 EXDATE:20270129",
        "every 15 minutes from 9:30am to 5pm on the 2nd to last friday of may",
        "@at 2030-01-01T09:00:00+02:00",
    ];
    let (mut random, mut accepted) = (Rng::with_seed(6), 0);
    for _ in 0..60_000 {
        let mut text: Vec<String> = if random.bool() {
            seeds[random.usize(..seeds.len())].chars().map(String::from).collect()
        } else {
            Vec::new()
        };
        for _ in 0..random.usize(1..if text.is_empty() { 14 } else { 3 }) {
            let place = random.usize(..=text.len());
            text.splice(
                place..text.len().min(place + random.usize(..2)),
                [pieces[random.usize(..pieces.len())].to_string()],
            );
        }
        let text = text.concat();
        if let Ok(expression) = Parsed::new(&text, "") {
            assert!(!describe(&expression).is_empty());
            let calendar = metered(expression, 1_800_000_000 * MICROS);
            assert!(calendar.next(calendar.anchor).is_none_or(|next| next > calendar.anchor), "{text}");
            assert!(calendar.zone.0.get() < 5_000, "{text}");
            accepted += 1;
        }
    }
    assert!(accepted > 1_000);
}
