//! A time zone as a series of stretches with a constant offset. Everything here is in seconds.

pub(super) const DAY: i64 = 86_400;

pub trait Zone {
    /// The offset east of UTC at `second`, and the next later second at which it may change.
    fn offset_until(&self, second: i64) -> (i64, Option<i64>);

    /// Called regularly during long searches, so that the server can cancel them.
    fn check_interrupts(&self) {}
}

#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub start: i64,
    pub end: i64,
    pub offset: i64,
    pub previous_offset: i64,
}

/// The stretches that end after `from`. One that began long before may show a later start.
pub(super) fn stretches(zone: &impl Zone, from: i64) -> impl Iterator<Item = Stretch> {
    // No clock change is larger than a day, so nothing earlier can still have an effect.
    let stretch = |start: i64, previous_offset: Option<i64>| {
        let (offset, end) = zone.offset_until(start);
        Stretch {
            start,
            end: end.map_or(i64::MAX, |end| end.max(start + 1)),
            offset,
            previous_offset: previous_offset.unwrap_or(offset),
        }
    };
    let next = move |last: &Stretch| (last.end < i64::MAX).then(|| stretch(last.end, Some(last.offset)));
    std::iter::successors(Some(stretch(from - 2 * DAY, None)), next)
        .skip_while(move |stretch| stretch.end <= from)
}

/// A wall-clock time in a gap becomes the gap's end, and a repeated one its first pass.
pub(super) fn to_utc(zone: &impl Zone, local_micros: i64) -> i64 {
    let local = local_micros.div_euclid(super::MICROS);
    let stretch = stretches(zone, local - DAY).find(|stretch| local - stretch.offset < stretch.end);
    stretch.map_or(local_micros, |stretch| {
        (local_micros - stretch.offset * super::MICROS).max(stretch.start * super::MICROS)
    })
}

/// The date on the wall clock, in days since 1970.
pub(super) fn day_at(zone: &impl Zone, second: i64) -> i64 {
    (second + zone.offset_until(second).0).div_euclid(DAY)
}
