//! Days that are named by their place in the month. A "weekday" in a name is Monday to Friday.

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Special {
    NearestWeekday(u16),
    NthWeekday(u16),
    NthLastWeekday(u16),
    NearestWeekdayBeforeLastDay(u16),
    BeforeLastDay(u16),
    LastWeekday,
    LastDay,
    Nth { weekday: u16, nth: u16 },
    NthLast { weekday: u16, nth: u16 },
    Last { weekday: u16 },
}

/// A day in its month. Sunday is weekday 0.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub day: u32,
    pub length: u32,
    pub weekday: u32,
}

impl Place {
    fn weekday_of(self, day: u32) -> u32 {
        (self.weekday + 35 + day - self.day) % 7
    }

    fn is_nth_weekday_of(self, days: impl Iterator<Item = u32>, nth: u16) -> bool {
        days.filter(|day| (1..=5).contains(&self.weekday_of(*day))).nth(usize::from(nth) - 1)
            == Some(self.day)
    }

    /// It never leaves the month. `day` is not the last one.
    fn weekday_nearest(self, day: u32) -> u32 {
        match self.weekday_of(day) {
            0 => day + 1,
            6 if day == 1 => 3,
            6 => day - 1,
            _ => day,
        }
    }
}

impl Special {
    pub fn for_croner(self) -> Option<String> {
        Some(match self {
            Self::LastDay => "L".into(),
            Self::LastWeekday => "LW".into(),
            Self::NearestWeekday(day) => format!("{day}W"),
            Self::Nth { weekday, nth } => format!("{weekday}#{nth}"),
            Self::Last { weekday } => format!("{weekday}#L"),
            _ => return None,
        })
    }

    /// For those that have no `for_croner`.
    pub fn matches_without_croner(self, place: Place) -> bool {
        let Place { day, length, .. } = place;
        match self {
            Self::BeforeLastDay(days) => day + u32::from(days) == length,
            Self::NearestWeekdayBeforeLastDay(days) => {
                u32::from(days) < length && place.weekday_nearest(length - u32::from(days)) == day
            }
            Self::NthWeekday(nth) => place.is_nth_weekday_of(1..=length, nth),
            Self::NthLastWeekday(nth) => place.is_nth_weekday_of((1..=length).rev(), nth),
            Self::NthLast { weekday, nth } => {
                place.weekday == u32::from(weekday) && (length - day) / 7 + 1 == u32::from(nth)
            }
            _ => false,
        }
    }
}
