//! Work that a ticker has given to a deputy, because it would have kept everything else waiting.

use super::duties::{Duty, Start, Subject};
use super::excerpt::Excerpt;
use super::pool::Process;
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::{Oid, process};

const DESK_COUNT: usize = 32;
pub const MOST_LANES: usize = 512;

pub(super) static DESKS: SharedArray<Mutex<Desk>> = SharedArray::new(c"pg_scheduler errands", DESK_COUNT);

#[derive(Clone, Copy)]
pub struct Errand {
    pub duty: Duty,
    pub from: Start,
    pub subject: Subject,
    lanes: [i64; MOST_LANES],
    lane_count: usize,
}

impl Errand {
    /// Takes as many of the lanes as fit.
    pub fn new(duty: Duty, from: Start, subject: Subject, lanes: impl Iterator<Item = i64>) -> Self {
        let mut errand = Self { duty, from, subject, lanes: [0; MOST_LANES], lane_count: 0 };
        errand.lane_count = errand.lanes.iter_mut().zip(lanes).map(|(place, lane)| *place = lane).count();
        errand
    }

    pub fn lanes(&self) -> &[i64] {
        &self.lanes[..self.lane_count]
    }
}

#[derive(Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "shared memory holds no pointers")]
pub enum Answer {
    Done { took: i64 },
    Locked,
    Failed(Excerpt),
}

#[derive(Clone, Copy, Default)]
#[expect(clippy::large_enum_variant, reason = "shared memory holds no pointers")]
pub enum Stage {
    #[default]
    Starting,
    Working(Process),
    Answered(Answer),
}

#[derive(Default)]
pub(super) struct Desk {
    /// Tells this errand from the desk's earlier ones.
    uses: usize,
    errand: Option<(Oid, Errand)>,
    stage: Stage,
    /// A signal now would end its wait for a synchronous standby.
    is_committing: bool,
}

/// Names one errand at one desk. It is the deputy's argument.
#[derive(Clone, Copy)]
pub struct Ticket(pub usize);

impl Ticket {
    /// Returns `None` if every desk is in use.
    pub fn take(errand: &Errand) -> Option<Self> {
        DESKS.all().iter().enumerate().find_map(|(place, desk)| {
            desk.with(|desk| {
                desk.errand.is_none().then(|| {
                    let errand = Some((process::database(), *errand));
                    *desk =
                        Desk { uses: desk.uses + 1, errand, stage: Stage::Starting, is_committing: false };
                    Self(desk.uses * DESK_COUNT + place)
                })
            })
        })
    }

    fn with<T>(self, work: impl FnOnce(&mut Desk) -> T) -> Option<T> {
        let is_ours = |desk: &Desk| desk.uses == self.0 / DESK_COUNT && desk.errand.is_some();
        DESKS.all()[self.0 % DESK_COUNT].with(|desk| is_ours(desk).then(|| work(desk)))
    }

    /// The errands of this database that are under way, or whose answer nobody has fetched.
    pub fn outstanding() -> Vec<(Self, Errand)> {
        let find = |(place, desk): (usize, &Mutex<Desk>)| {
            desk.with(|desk| {
                let (_, errand) = desk.errand.filter(|(oid, _)| *oid == process::database())?;
                Some((Self(desk.uses * DESK_COUNT + place), errand))
            })
        };
        DESKS.all().iter().enumerate().filter_map(find).collect()
    }

    pub fn stage(self) -> Stage {
        self.with(|desk| desk.stage).unwrap_or(Stage::Answered(Answer::Locked))
    }

    /// For the deputy. Returns `None` if the ticker has given the errand up.
    pub fn accept(self) -> Option<(Oid, Errand)> {
        self.with(|desk| {
            desk.stage = Stage::Working(Process::current());
            desk.errand
        })?
    }

    pub fn set_committing(self, is_committing: bool) {
        self.with(|desk| desk.is_committing = is_committing);
    }

    /// Only the first answer counts.
    pub fn answer(self, answer: Answer) {
        self.with(|desk| {
            if let Stage::Working(_) = desk.stage {
                desk.stage = Stage::Answered(answer);
            }
        });
    }

    pub fn give_back(self) {
        self.with(|desk| desk.errand = None);
    }
}

/// Ends the deputies of the databases that `is_chosen`. One that is committing is about to end anyway.
pub fn end_deputies(is_chosen: impl Fn(Oid) -> bool) {
    for desk in DESKS.all() {
        desk.with(|desk| match desk.stage {
            _ if !desk.errand.as_ref().is_some_and(|(oid, _)| is_chosen(*oid)) => {}
            Stage::Working(deputy) if !desk.is_committing => process::terminate(deputy.pid),
            Stage::Working(_) => {}
            Stage::Starting | Stage::Answered(_) => desk.errand = None,
        });
    }
}

/// The process ids of a database's deputies.
pub fn deputies(database: Oid) -> impl Iterator<Item = i32> {
    DESKS.all().iter().filter_map(move |desk| {
        desk.with(|desk| match (&desk.errand, desk.stage) {
            (Some((oid, _)), Stage::Working(deputy)) if *oid == database => Some(deputy.pid),
            _ => None,
        })
    })
}
