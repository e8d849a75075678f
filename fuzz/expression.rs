//! No expression may panic, take long, or fire out of order. Run with `make fuzz`.
#![no_main]

#[allow(dead_code, unused_imports, reason = "only the extension uses all of it")]
#[path = "../src/calendar/mod.rs"]
mod calendar;

use calendar::due::{Missed, Policy, due};
use calendar::{Calendar, Exclusion, Parsed, Zone, describe};

const HALF_YEAR: i64 = 182 * 86_400;
const START: i64 = 115 * HALF_YEAR * 1_000_000 - 7_200_000_000;

/// Changes its offset by an hour twice a year.
struct Seasons;

impl Zone for Seasons {
    fn offset_until(&self, second: i64) -> (i64, Option<i64>) {
        let season = second.div_euclid(HALF_YEAR);
        (season.rem_euclid(2) * 3_600, Some((season + 1) * HALF_YEAR))
    }
}

// What follows a "|" is the exclusion, and also picks some holidays.
libfuzzer_sys::fuzz_target!(|input: &str| {
    let (text, exclude) = input.split_once('|').unwrap_or((input, ""));
    let Ok(parsed) = Parsed::new(text, "name") else { return };
    assert!(!describe(&parsed).is_empty());
    let holidays = exclude.bytes().take(3).map(|days| START / 86_400_000_000 + i64::from(days % 8)).collect();
    let exclusion = Exclusion::parse(exclude).unwrap_or_default().with_holidays(holidays);
    let calendar =
        Calendar { expression: parsed.expression, exclusion: exclusion.into(), zone: Seasons, anchor: START };
    let fires: Vec<_> = calendar.fires(START).take(3).collect();
    assert!(
        fires.first().is_none_or(|first| *first > START)
            && fires.is_sorted_by(|first, second| first < second)
    );
    if let [first, .., last] = fires[..] {
        assert_eq!(calendar.count(START, last), fires.len() as i64);
        assert_eq!(
            due(
                &calendar,
                first,
                last,
                Policy { missed: Missed::All, grace: None, starts_at: None, ends_at: None }
            )
            .fires,
            fires
        );
    }
});
