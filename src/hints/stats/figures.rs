//! Counts and histograms that can be added together.

/// The buckets of one power of ten, in microseconds. None is more than 28% wider than the one before.
const STEPS: [i64; 10] = [100, 125, 160, 200, 250, 320, 400, 500, 630, 800];
/// The longest time in each bucket, from 0.1 ms to 28 hours. One more bucket has the rest.
const BOUNDS: [i64; 91] = {
    let (mut bounds, mut place) = ([0; 91], 0);
    while place < bounds.len() {
        bounds[place] = STEPS[place % 10] * 10_i64.pow(place as u32 / 10);
        place += 1;
    }
    bounds
};
/// A measure's sum, and then its buckets.
const MEASURE_FIELDS: usize = BOUNDS.len() + 2;
pub const FIELDS: usize = Measure::Run as usize + MEASURE_FIELDS;

/// These numbers, and those of `Measure`, are the fields that the tables store.
#[derive(Clone, Copy)]
pub enum Count {
    Completed = 0,
    Failed = 1,
    Dead = 2,
}

#[derive(Clone, Copy)]
pub enum Measure {
    Wait = 3,
    Run = 3 + MEASURE_FIELDS as isize,
}

/// The fields that are not zero, in order. Most transactions have two or three.
#[derive(Default)]
pub struct Figures(Vec<(usize, i64)>);

impl Figures {
    pub(super) fn add(&mut self, field: usize, amount: i64) {
        match self.0.binary_search_by_key(&field, |(field, _)| *field) {
            Ok(place) => self.0[place].1 = self.0[place].1.saturating_add(amount),
            Err(place) if amount > 0 && field < FIELDS => self.0.insert(place, (field, amount)),
            Err(_) => {}
        }
    }

    fn get(&self, field: usize) -> i64 {
        self.0.binary_search_by_key(&field, |(field, _)| *field).map_or(0, |place| self.0[place].1)
    }

    pub(super) fn fields(&self) -> &[(usize, i64)] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count_one(&mut self, count: Count) {
        self.add(count as usize, 1);
    }

    pub fn observe(&mut self, measure: Measure, micros: i64) {
        self.add(measure as usize, micros.max(0));
        self.add(measure as usize + 1 + BOUNDS.partition_point(|bound| *bound < micros), 1);
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(field, amount)| self.add(*field, *amount));
    }

    pub fn count(&self, count: Count) -> i64 {
        self.get(count as usize)
    }

    pub fn sum(&self, measure: Measure) -> i64 {
        self.get(measure as usize)
    }

    fn buckets(&self, measure: Measure) -> impl Iterator<Item = (usize, i64)> {
        let first = measure as usize + 1;
        let own = self.0.iter().filter(move |(field, _)| (first..=first + BOUNDS.len()).contains(field));
        own.map(move |(field, count)| (field - first, *count))
    }

    pub fn observations(&self, measure: Measure) -> i64 {
        self.buckets(measure).map(|(_, count)| count).sum()
    }

    /// Takes the times in a bucket as evenly spread.
    pub fn quantile(&self, measure: Measure, share: f64) -> Option<i64> {
        let mut rank = share * self.observations(measure) as f64;
        let (bucket, count) = self.buckets(measure).find(|(_, count)| {
            rank -= *count as f64;
            rank <= 0.0
        })?;
        let low = bucket.checked_sub(1).map_or(0, |before| BOUNDS[before]);
        let high = BOUNDS.get(bucket).copied().unwrap_or(low);
        Some(high + ((high - low) as f64 * rank / count as f64) as i64)
    }

    /// How many took at most 1, 2.5, 5, 10 ms and so on, and then how many there are in all.
    pub fn cumulative(&self, measure: Measure) -> impl Iterator<Item = (Option<i64>, i64)> {
        let shown = (10..BOUNDS.len()).filter(|bucket| [0, 4, 7].contains(&(bucket % 10)));
        shown.chain([BOUNDS.len()]).map(move |last| {
            let within = self.buckets(measure).filter(|(bucket, _)| *bucket <= last);
            (BOUNDS.get(last).copied(), within.map(|(_, count)| count).sum())
        })
    }

    /// Each field's number, and then its amount.
    pub fn to_numbers(&self) -> Vec<i64> {
        self.0.iter().flat_map(|(field, amount)| [*field as i64, *amount]).collect()
    }

    pub fn from_numbers(numbers: &[i64]) -> Self {
        let mut figures = Self::default();
        numbers.as_chunks().0.iter().for_each(|[field, amount]| figures.add(*field as usize, *amount));
        figures
    }
}
