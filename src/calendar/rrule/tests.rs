use super::super::due::{Missed, Policy, due};
use super::super::tests::{Changes, DAY, ZONES, calendar, metered};
use super::super::{Calendar, Exclusion, Parsed};
use fastrand::Rng;

#[test]
fn a_rule_meets_clock_changes_and_exclusions_as_the_cron_for_it_does() {
    let pairs = [
        ("FREQ=DAILY;BYHOUR=0,1,2,3,23;BYMINUTE=0,30", "0,30 0-3,23 * * *"),
        ("FREQ=HOURLY;BYMINUTE=15,45", "15,45 * * * *"),
        ("FREQ=HOURLY;BYHOUR=1,2;BYMINUTE=10", "10 1,2 * * *"),
        ("FREQ=MINUTELY;INTERVAL=20;BYHOUR=0,1,2;BYDAY=SU", "*/20 0-2 * * SUN"),
        ("FREQ=SECONDLY;INTERVAL=20;BYMINUTE=0", "*/20 0 * * * *"),
        ("RRULE:FREQ=HOURLY;INTERVAL=2 RRULE:FREQ=DAILY;BYHOUR=1,2", "0 */2 * * *; 0 1,2 * * *"),
    ];
    let (mut random, mut compared) = (Rng::with_seed(7), 0);
    for (name, zone) in ZONES.map(|name| (name, Changes::of(name))) {
        for (rule, cron) in pairs.iter().cycle().take(24) {
            let (after, exclude) =
                (zone.near_a_change(&mut random), random.bool().then_some("10-30 2,3 * * *"));
            let [rule, cron] = [rule, cron].map(|text| calendar(text, exclude, &zone, 0));
            let until = after + 2 * DAY;
            let expected: Vec<_> = cron.fires_between(after + 1, until).collect();
            assert_eq!(rule.fires_between(after + 1, until).collect::<Vec<_>>(), expected, "{name} {after}");
            assert_eq!(rule.count(after, until), expected.len() as i64, "{name} {after}");
            compared += expected.len();
        }
    }
    assert!(compared > 5_000);
}

#[test]
fn count_is_never_exceeded_in_a_repeated_hour() {
    let rule = "DTSTART:20251026T000000 RRULE:FREQ=HOURLY;COUNT=5";
    assert_eq!(calendar(rule, None, &Changes::of("Europe/Berlin"), 0).fires(0).count(), 5);
}

#[test]
fn added_and_removed_times_are_counted_once() {
    let rule = "DTSTART:19700102T090000 RRULE:FREQ=DAILY;COUNT=4 EXDATE:19700103T090000,19700103T090000Z,\
        19700104T100000,19700109T090000 RDATE:19700102T090000,19700108T090000,19700108T090000Z,19700109T090000";
    let calendar = metered(Parsed::new(rule, "").unwrap(), 0);
    assert_eq!(calendar.fires(0).map(|fire| fire / DAY + 1).collect::<Vec<_>>(), [2, 4, 5, 8]);
    assert_eq!(calendar.count(0, 99 * DAY), 4);
}

#[test]
fn the_cost_of_a_rule_does_not_grow_with_its_age_or_an_outage() {
    let rule = "DTSTART:19000101T000000 RRULE:FREQ=SECONDLY;INTERVAL=3";
    let calendar = metered(Parsed::new(rule, "").unwrap(), 0);
    let policy = Policy { missed: Missed::Latest, grace: None, starts_at: None, ends_at: None };
    let due = due(&calendar, 0, 365 * DAY, policy);
    assert_eq!((due.fires.len(), due.dropped), (2, 365 * 28_800 - 1));
    assert!(calendar.zone.0.get() < 200);
}

#[test]
fn the_search_for_a_rule_that_never_fires_ends() {
    for (rule, exclude) in [
        ("FREQ=YEARLY;BYMONTH=2;BYMONTHDAY=30", "0 0 1 1 *"),
        ("FREQ=MONTHLY;BYDAY=MO;BYSETPOS=6;COUNT=1", "0 0 1 1 *"),
        ("FREQ=SECONDLY;INTERVAL=86398;BYSECOND=1", "0 0 1 1 *"),
        ("FREQ=MINUTELY;INTERVAL=2", "*/2 * * * *"),
    ] {
        let parsed = Parsed::new(&format!("DTSTART:19700101T000000 {rule}"), "").unwrap();
        let exclusion = Exclusion::parse(exclude).unwrap().into();
        let calendar = Calendar { exclusion, ..metered(parsed, 0) };
        assert_eq!(calendar.next(0), None, "{rule}");
        assert!(calendar.zone.0.get() < 10_000, "{rule}");
    }
}
