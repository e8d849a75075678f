//! The times of day in a phrase.

use super::super::field::Field;
use super::super::search::bits;
use super::super::{Refusal, refuse};
use super::reader::Reader;
use super::words::{Clock, Half, Period, Token, Token::*};
use super::{EXAMPLES, say_once};
use std::collections::BTreeMap;

const DAY: u32 = 86_400;
const CLOCKS: &str = "Write a time as 9am, 9:30pm or 21:30.";

/// A time or a number, and how it was written.
type Said = (Token, String);

#[derive(Default)]
pub(super) struct Times {
    /// "every 15 minutes".
    pub step: Option<(u32, Period)>,
    /// "at 9am and 5pm", "at :05".
    points: Option<Vec<Said>>,
    /// "from 9am to 5pm".
    window: Option<[Said; 2]>,
    /// "morning".
    part_of_day: Option<&'static str>,
}

fn point(reader: &mut Reader) -> Option<Said> {
    let said = match *reader.rest() {
        [Number(_), Month(_) | Word("times"), ..] => return None,
        [token @ (Time(_) | Mark(_) | Number(_)), ..] => (token, reader.spelling().into()),
        _ => return None,
    };
    reader.skip(1);
    Some(said)
}

/// Points, as minutes of the hour if the words around them say so.
fn points(reader: &mut Reader) -> Option<Vec<Said>> {
    let follows_at = reader.take(Word("at"));
    let mut are_minutes = reader.take(Unit(Period::Minute));
    let mut points = reader.list(&["at"], point);
    let past = |reader: &mut Reader| {
        reader.take(Unit(Period::Minute));
        reader.take(Word("past")).then_some(())
    };
    are_minutes |= reader.attempt(past).is_some();
    for (token, _) in &mut points {
        match *token {
            Number(minute) if are_minutes => *token = Mark(minute),
            Time(_) if are_minutes => return None,
            Number(_) if !follows_at => return None,
            _ => {}
        }
    }
    let is_a_length = matches!(reader.rest().first(), Some(Unit(_)));
    (!points.is_empty() && !is_a_length).then_some(points)
}

fn window(reader: &mut Reader) -> Option<[Said; 2]> {
    let first = point(reader)?;
    reader.take(Word("to")).then(|| Some([first, point(reader)?]))?
}

/// Groups the hours that have the same minutes and seconds.
fn fields(times: impl Iterator<Item = u32>) -> Vec<[Field; 3]> {
    let mut seconds_of = [0_u64; 1_440];
    times.for_each(|time| seconds_of[time as usize / 60] |= 1 << (time % 60));
    let mut groups: Vec<[u64; 3]> = Vec::new();
    for (hour, minutes) in seconds_of.chunks(60).enumerate() {
        let mut minutes_with = BTreeMap::<u64, u64>::new();
        for (minute, seconds) in minutes.iter().enumerate().filter(|(_, seconds)| **seconds != 0) {
            *minutes_with.entry(*seconds).or_default() |= 1 << minute;
        }
        for (seconds, minutes) in minutes_with {
            match groups.iter_mut().find(|group| group[..2] == [seconds, minutes]) {
                Some(group) => group[2] |= 1 << hour,
                None => groups.push([seconds, minutes, 1 << hour]),
            }
        }
    }
    let field = |mask: u64| Field::of(bits(mask.into()).map(|value| value as u16));
    groups.into_iter().map(|group| group.map(field)).collect()
}

impl Times {
    pub fn every(&mut self, count: u32, unit: Period) -> Result<(), Refusal> {
        say_once(&mut self.step, (count, unit), "how often it repeats")
    }

    pub fn names_times(&self) -> bool {
        self.points.is_some() || self.window.is_some()
    }

    /// How many times of day it lists.
    pub fn count(&self) -> usize {
        self.points.as_ref().filter(|_| !self.repeats()).map_or(0, Vec::len)
    }

    pub fn has_only_a_step(&self) -> bool {
        !self.names_times() && self.part_of_day.is_none()
    }

    /// Whether it goes round within the day, and so follows real time.
    pub fn repeats(&self) -> bool {
        self.step.is_some() || self.points.iter().flatten().any(|(token, _)| matches!(token, Mark(_)))
    }

    /// Returns whether the next tokens were about the time of day.
    pub fn read(&mut self, reader: &mut Reader) -> Result<bool, Refusal> {
        let part_of_day = |reader: &mut Reader| {
            reader.take(Word("at"));
            let part = ["morning", "afternoon", "evening", "night"];
            part.into_iter().find(|part| reader.take(Word(part)))
        };
        if let Some(part) = reader.attempt(part_of_day) {
            say_once(&mut self.part_of_day, part, "the part of the day")?;
        } else if let Some(window) = reader.attempt(window) {
            say_once(&mut self.window, window, "a range of times")?;
        } else if let Some(points) = reader.attempt(points) {
            say_once(&mut self.points, points, "the time of day")?;
        } else {
            // What follows "at" is then the thing to complain of.
            return Ok(
                matches!(reader.rest(), [Word("at"), Unknown | Word("times"), ..]) && reader.take(Word("at"))
            );
        }
        Ok(true)
    }

    /// The second of the day. `others` are the times that stand beside it.
    fn second_of(&self, (token, spelling): &Said, others: &[Said], names_days: bool) -> Result<u32, Refusal> {
        let clock = match *token {
            Time(clock) => clock,
            Number(hour) => {
                Clock::at_hour(hour, if spelling.starts_with('0') { Half::Known } else { Half::Unknown })
            }
            _ => return refuse(format!("\"{spelling}\" has no hour"), CLOCKS),
        };
        let hours = if clock.is_pm.is_some() { 1..=12 } else { 0..=23 };
        if !hours.contains(&clock.hour) || clock.minute > 59 || clock.second > 59 {
            return refuse(format!("\"{spelling}\" is not a time of day"), CLOCKS);
        }
        let is_beside_am_or_pm =
            others.iter().any(|other| matches!(other.0, Time(Clock { is_pm: Some(_), .. })));
        let hour = match (clock.is_pm, clock.half, self.part_of_day) {
            (Some(is_pm), ..) => clock.hour % 12 + 12 * u32::from(is_pm),
            (_, Half::Known, _) => clock.hour,
            (_, _, Some("morning")) if clock.hour < 12 => clock.hour,
            (_, _, Some("afternoon")) => clock.hour % 12 + 12,
            (_, _, Some("evening" | "night")) if (6..12).contains(&clock.hour) => clock.hour + 12,
            (_, _, Some("evening")) if clock.hour < 12 => clock.hour + 12,
            (_, _, Some("night")) => clock.hour % 12,
            (_, Half::Likely, None) if !is_beside_am_or_pm => clock.hour,
            _ => return refuse(format!("\"{spelling}\" could be am or pm"), CLOCKS),
        };
        match (self.part_of_day, hour) {
            (Some("night"), 0..12) if names_days => refuse(
                format!("\"{spelling}\" at night could be on that day or the next"),
                "Leave out \"night\", and name the day on which the time falls.",
            ),
            (Some(part @ "morning"), 12..) | (Some(part @ ("afternoon" | "evening")), 0..12) => {
                refuse(format!("\"{spelling}\" is not in the {part}"), CLOCKS)
            }
            _ => Ok(hour * 3_600 + clock.minute * 60 + clock.second),
        }
    }

    /// Its first and last second. The last is on the next day if the range passes midnight.
    fn bounds(&self, window: &[Said; 2], names_days: bool) -> Result<(u32, u32), Refusal> {
        let (first, last) =
            (self.second_of(&window[0], window, false)?, self.second_of(&window[1], window, false)?);
        match window[1].0 {
            _ if first < last => Ok((first, last)),
            Time(Clock { half: Half::Likely, .. }) => {
                refuse(format!("\"{}\" could be am or pm", window[1].1), CLOCKS)
            }
            _ if first == last => refuse("its range of times ends when it starts", CLOCKS),
            _ if names_days => refuse(
                "its range of times passes midnight, so it is not clear which days are meant",
                "Split it at midnight, and join the two with a semicolon.",
            ),
            _ => Ok((first, last + DAY)),
        }
    }

    fn repeating(&self, names_days: bool) -> Result<Vec<u32>, Refusal> {
        let (count, unit) = self.step.unwrap_or((1, Period::Hour));
        let step = count.saturating_mul([1, 60, 3_600][unit as usize]);
        let mark = |(token, spelling): &Said| match *token {
            Mark(minute @ 0..60) | Number(minute @ 0..60) if step % 3_600 == 0 => Ok(minute * 60),
            Mark(60..) | Number(60..) => {
                refuse(format!("\"{spelling}\" is not a minute of the hour"), EXAMPLES)
            }
            _ => refuse(
                format!("it repeats within the day, so \"{spelling}\" has no clear meaning"),
                "Write 'every hour at :05', or 'every 15 minutes from 9am to 5pm'.",
            ),
        };
        let marks = self.points.iter().flatten().map(mark).collect::<Result<Vec<_>, _>>()?;
        let (first, last) = match &self.window {
            Some(window) => self.bounds(window, names_days)?,
            None if DAY.is_multiple_of(step) => (0, DAY - 1),
            None => {
                return refuse(
                    "its interval does not divide the day, so it is not clear when each day starts",
                    "Add a range, as in 'every 50 minutes from 9am to 5pm', or use an interval with exclude.",
                );
            }
        };
        let (origin, marks) =
            if marks.is_empty() { (first, vec![0]) } else { (first - first % 3_600, marks) };
        let times = (origin..=last)
            .step_by(step as usize)
            .flat_map(|start| marks.iter().map(move |mark| start + mark));
        Ok(times.filter(|time| (first..=last).contains(time)).map(|time| time % DAY).collect())
    }

    /// The seconds, minutes and hours of each pattern that it takes.
    pub fn fields(&self, names_days: bool) -> Result<Vec<[Field; 3]>, Refusal> {
        let times = match (&self.points, self.part_of_day) {
            (_, Some(part)) if self.points.is_none() || self.repeats() => {
                return refuse(format!("it does not say when in the {part}"), CLOCKS);
            }
            _ if self.repeats() => self.repeating(names_days)?,
            _ if self.window.is_some() => {
                return refuse(
                    "it has a range of times, but does not say how often",
                    "Write it as 'every 15 minutes from 9am to 5pm'.",
                );
            }
            (Some(points), _) => points
                .iter()
                .map(|point| self.second_of(point, points, names_days))
                .collect::<Result<_, _>>()?,
            (None, _) => vec![0],
        };
        if times.is_empty() {
            return refuse("none of its minutes is within its range of times", EXAMPLES);
        }
        Ok(fields(times.into_iter()))
    }
}
