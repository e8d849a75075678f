//! Recurrence rules in plain English.

use super::super::describe::{join, ordinal, runs};
use super::super::field::{MONTHS, WEEKDAYS};
use super::super::moment::Moment;
use super::Recurrence;
use super::instances::{Rule, date_of};
use super::parts::{Frequency::*, Parts};
use chrono::NaiveTime;

fn place(nth: i64) -> String {
    match nth {
        -1 => "the last".into(),
        ..0 => format!("the {} to last", ordinal(-nth as u16)),
        _ => format!("the {}", ordinal(nth as u16)),
    }
}

fn places(list: &[i64]) -> String {
    let (from_end, from_start) = list.split_at(list.partition_point(|nth| *nth < 0));
    let mut names = listed(from_start, |nth| place(nth.into()));
    names.extend(from_end.iter().map(|nth| place(*nth)));
    join(names)
}

fn listed(values: &[i64], name: impl Fn(u16) -> String) -> Vec<String> {
    runs(&values.iter().map(|value| *value as u16).collect::<Vec<_>>(), name)
}

fn moment(moment: &Moment) -> String {
    format!("{}{}", moment.local, if moment.offset.is_some() { " UTC" } else { "" })
}

fn weekdays(parts: &Parts) -> String {
    let name = |day: u16| WEEKDAYS[usize::from(day % 7)].to_string();
    let (all, numbered): (Vec<_>, Vec<_>) = parts.weekdays.iter().partition(|(nth, _)| *nth == 0);
    let mut all: Vec<_> = all.into_iter().map(|(_, day): (i64, i64)| (day + 6) % 7 + 1).collect();
    all.sort_unstable();
    let mut names = listed(&all, name);
    names.extend(numbered.into_iter().map(|(nth, day)| format!("{} {}", place(nth), name(day as u16))));
    join(names)
}

fn days(parts: &Parts) -> Vec<String> {
    let clause = |list: &[i64], before: &str, after: &str| {
        (!list.is_empty()).then(|| format!("{before} {} {after}", places(list)))
    };
    let mut clauses = Vec::from_iter(clause(&parts.month_days, "on", "day of the month"));
    clauses.extend(clause(&parts.year_days, "on", "day of the year"));
    match (parts.weekdays.is_empty(), clauses.is_empty()) {
        (true, _) => {}
        (false, true) => clauses.push(format!("on {}", weekdays(parts))),
        (false, false) => {
            clauses.push(format!("if it falls on {}", weekdays(parts).replace(" and ", " or ")))
        }
    }
    clauses.extend(clause(&parts.weeks, "in", "week of the year"));
    if !parts.months.is_empty() {
        clauses.push(format!(
            "in {}",
            join(listed(&parts.months, |month| MONTHS[usize::from(month) - 1].into()))
        ));
    }
    clauses
}

fn times(parts: &Parts) -> Vec<String> {
    let [seconds, minutes, hours] = &parts.clock;
    if parts.frequency >= Daily && seconds.len() == 1 && minutes.len() * hours.len() <= 6 {
        let second = if seconds[0] == 0 { String::new() } else { format!(":{:02}", seconds[0]) };
        let of_hour = |hour| minutes.iter().map(move |minute| format!("{hour:02}:{minute:02}"));
        return vec![format!(
            "at {}",
            join(hours.iter().flat_map(of_hour).map(|time| time + &second).collect())
        )];
    }
    let clause = |unit: super::parts::Frequency| {
        let (values, is_filter) = (&parts.clock[unit as usize], unit >= parts.frequency);
        let goes_without_saying = values.is_empty() || unit == Secondly && !is_filter && *values == [0];
        (!goes_without_saying).then(|| {
            let (word, plural) =
                (if is_filter { "during" } else { "at" }, if values.len() > 1 { "s" } else { "" });
            format!("{word} {}{plural} {}", unit.unit(), join(listed(values, |value| value.to_string())))
        })
    };
    [Hourly, Minutely, Secondly].into_iter().filter_map(clause).collect()
}

fn rule(rule: &Rule) -> String {
    let (parts, unit) = (&rule.parts, rule.parts.frequency.unit());
    let mut clauses = vec![match parts.interval {
        1 => format!("every {unit}"),
        interval => format!("every {interval} {unit}s"),
    }];
    clauses.extend(days(parts));
    clauses.extend(times(parts));
    if !parts.positions.is_empty() {
        clauses.push(format!("but only {} of these in each {unit}", places(&parts.positions)));
    }
    clauses.extend(rule.has_start.then(|| format!("from {}", rule.start)));
    clauses
        .extend(parts.count.map(|count| if count == 1 { "once".into() } else { format!("{count} times") }));
    clauses.extend(parts.until.map(|until| match until.time {
        Some(_) => format!("until {}", moment(&until.at(NaiveTime::MIN))),
        None => format!("through {}", until.date),
    }));
    clauses.join(", ")
}

impl Recurrence {
    pub(in crate::calendar) fn describe(&self) -> String {
        let mut all: Vec<_> = self.rules.iter().map(rule).collect();
        if !self.added.is_empty() {
            all.push(format!("at {}", join(self.added.iter().map(moment).collect())));
        }
        let days = self.removed_days.iter().filter_map(|day| Some(date_of(*day)?.to_string()));
        match join(days.chain(self.removed.iter().map(moment)).collect()).as_str() {
            "" => all.join("; and "),
            removed => format!("{}, except {removed}", all.join("; and ")),
        }
    }
}
