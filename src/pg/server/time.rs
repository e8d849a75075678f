//! `timestamptz` and `interval`. Durations are plain microseconds.

use super::hot;
use super::value::{Owner, Value};
use pgrx::pg_sys::{self, Datum, Oid};
use std::cell::Cell;
use std::fmt::{self, Display, Formatter};

pub const MILLISECOND: i64 = 1_000;
pub const SECOND: i64 = 1_000 * MILLISECOND;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
const UNIX_TO_POSTGRES_EPOCH: i64 = 10_957 * DAY;

thread_local!(static LATEST_READING: Cell<Time> = const { Cell::new(Time::MIN) });

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub i64);

crate::word_value!(Time, TIMESTAMPTZOID, |word| Time(word as i64), |time| time.0 as usize);

impl Time {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    pub fn now() -> Self {
        // SAFETY: only reads the clock.
        let now = Self(unsafe { hot::GetCurrentTimestamp() });
        LATEST_READING.set(LATEST_READING.get().max(now));
        now
    }

    /// The latest time that `now` has given since the last call, even if the clock has gone back again.
    pub fn take_latest_reading() -> Self {
        LATEST_READING.replace(Self::MIN)
    }

    pub fn server_start() -> Self {
        // SAFETY: set once, before any backend exists.
        Self(unsafe { pg_sys::PgStartTime })
    }

    /// SQL's `now()`.
    pub fn transaction_start() -> Self {
        // SAFETY: only reads the transaction's state.
        Self(unsafe { hot::GetCurrentTransactionStartTimestamp() })
    }

    pub const fn from_unix(micros: i64) -> Self {
        Self(micros.saturating_sub(UNIX_TO_POSTGRES_EPOCH))
    }

    pub fn unix(self) -> i64 {
        self.0.saturating_add(UNIX_TO_POSTGRES_EPOCH)
    }

    /// Adds as SQL's `+` does: days and months follow the session's zone.
    pub fn plus_interval(self, interval: Interval) -> Self {
        if interval.days == 0 && interval.months == 0 {
            return self + interval.micros;
        }
        let arguments = [Some(self.datum()), Some(interval.datum())];
        // SAFETY: the function takes a timestamptz and an interval and returns a timestamptz.
        let sum = unsafe { pgrx::direct_function_call_as_datum(pg_sys::timestamptz_pl_interval, &arguments) };
        sum.map_or(self, |datum| Self(datum.value() as i64))
    }
}

impl std::ops::Add<i64> for Time {
    type Output = Self;
    fn add(self, micros: i64) -> Self {
        Self(self.0.saturating_add(micros))
    }
}

impl std::ops::Sub<i64> for Time {
    type Output = Self;
    fn sub(self, micros: i64) -> Self {
        Self(self.0.saturating_sub(micros))
    }
}

impl std::ops::Sub for Time {
    type Output = i64;
    fn sub(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Display for Time {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(&super::text::print(self).to_utf8())
    }
}

/// Laid out as the server's own struct.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C)]
pub struct Interval {
    pub micros: i64,
    pub days: i32,
    pub months: i32,
}

impl Value for Interval {
    const TYPE: Oid = pg_sys::INTERVALOID;
    unsafe fn from_datum(datum: Datum, _: &Owner) -> Self {
        // SAFETY: the caller passes an interval, which has this layout.
        unsafe { datum.cast_mut_ptr::<Self>().read_unaligned() }
    }
    fn datum(&self) -> Datum {
        std::ptr::from_ref(self).into()
    }
}

impl Interval {
    pub const fn from_micros(micros: i64) -> Self {
        Self { micros, days: 0, months: 0 }
    }

    /// The length, with a month as 30 days, as the server compares intervals.
    pub fn length(self) -> i64 {
        let days = i128::from(self.months) * 30 + i128::from(self.days);
        (days * i128::from(DAY) + i128::from(self.micros)).clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }
}

impl Display for Interval {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(&super::text::print(self).to_utf8())
    }
}
