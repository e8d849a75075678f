//! Jenkins's `H`: a value that the schedule's name picks, so that schedules do not all fire at once.

use super::Refusal;
use super::field::Unit;
use std::cell::Cell;

const FORMS: &str = "Write H, H/15, H(0-29) or H(0-29)/10.";

#[derive(Default)]
pub(super) struct Spread {
    seed: u64,
    was_used: Cell<bool>,
}

impl Spread {
    /// Stored schedules depend on this hash (FNV-1a) and on `pick`, so neither may ever change.
    pub fn by(name: &str) -> Self {
        let add = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        Self { seed: name.bytes().fold(0xcbf2_9ce4_8422_2325, add), ..Self::default() }
    }

    /// SplitMix64, so that the fields, and names that differ in one letter, are independent.
    fn pick(&self, unit: Unit, choices: usize) -> usize {
        let mut mixed = self.seed.wrapping_add((unit as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        for (shift, factor) in [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb), (31, 1)] {
            mixed = (mixed ^ mixed >> shift).wrapping_mul(factor);
        }
        (mixed % choices as u64) as usize
    }

    pub fn is_in(item: &str) -> bool {
        item == "H" || item.starts_with("H/") || item.starts_with("H(")
    }

    pub fn was_used(&self) -> bool {
        self.was_used.get()
    }

    pub fn values(&self, unit: Unit, item: &str) -> Result<Vec<u16>, Refusal> {
        self.was_used.set(true);
        let (range, step) = item.split_once('/').map_or((item, None), |(range, step)| (range, Some(step)));
        let mut choices = match range.strip_prefix("H(").and_then(|rest| rest.strip_suffix(')')) {
            _ if unit == Unit::Year => return unit.refuse("H cannot pick a year".into(), "Name the years."),
            Some(range) if range.contains('-') => unit.range(range)?,
            // Every month has these.
            None if range == "H" && unit == Unit::Day => (1..=28).collect(),
            None if range == "H" => unit.range("*")?,
            _ => return unit.refuse(format!("\"{item}\" is not understood"), FORMS),
        };
        // The weekdays 0-7 have Sunday twice.
        choices.truncate(unit.cycle().1.into());
        match step.map(|step| unit.step(step)).transpose()?.map(usize::from) {
            None => Ok(vec![choices[self.pick(unit, choices.len())]]),
            Some(1) => unit.refuse(
                format!("{item} is ambiguous: it reads as every value, and Jenkins picks one"),
                "Write * for every value, or H for one.",
            ),
            Some(step) if step > choices.len() => {
                unit.refuse(format!("the step of {item} is wider than its range"), FORMS)
            }
            Some(step) => Ok(choices.into_iter().skip(self.pick(unit, step)).step_by(step).collect()),
        }
    }
}
