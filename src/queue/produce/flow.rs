//! Flows: a JSON array of steps, enqueued as jobs that depend on each other.

use super::enqueue::{Added, Draft, Request};
use super::written::{entries, list, text};
use crate::access::Right;
use crate::pg::role::Role;
use crate::pg::{Json, JsonKind, Result, Text, Time, check_interrupts};
use crate::queue::Batch;
use crate::queue::transition::Parent;
use crate::{check, error, record, sql_functions};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

const MOST_STEPS: usize = 10_000;

struct Step {
    name: Text,
    after: Vec<usize>,
    draft: Draft,
}

pub struct Flow {
    steps: Vec<Step>,
    /// Parents before children, and otherwise as written.
    order: Vec<usize>,
}

/// Lays a step's keys over `request`, and returns the names that it comes after.
fn read_step(entries: &[(Text, Json)], request: &mut Request) -> Result<Vec<Text>> {
    let mut after = Vec::new();
    for (key, json) in entries.iter().filter(|(key, _)| !key.is("name")) {
        match key.is("after") {
            true => after = list("after", json, text)?.unwrap_or_default(),
            false => request.set(key, json)?,
        }
    }
    Ok(after)
}

fn named_entries(step: &Json) -> Result<(Text, Vec<(Text, Json)>)> {
    let Some(entries) = entries(step) else {
        return Err(error!(BadArgument, "a step must be an object with a name and arguments of enqueue"));
    };
    let name =
        entries.iter().find(|(key, _)| key.is("name")).map(|(_, name)| text("name", name)).transpose()?;
    let name = name.flatten().ok_or_else(|| error!(BadArgument, "name is missing"))?;
    check::name("name", &name)?;
    Ok((name, entries))
}

fn sort(steps: &[Step]) -> Result<Vec<usize>> {
    let mut children = vec![Vec::new(); steps.len()];
    let mut unmet: Vec<_> = steps.iter().map(|step| step.after.len()).collect();
    for (place, step) in steps.iter().enumerate() {
        step.after.iter().for_each(|parent| children[*parent].push(place));
    }
    let mut free: BinaryHeap<_> = (0..steps.len()).filter(|place| unmet[*place] == 0).map(Reverse).collect();
    let mut order = Vec::new();
    while let Some(Reverse(place)) = free.pop() {
        check_interrupts();
        order.push(place);
        for child in &children[place] {
            unmet[*child] -= 1;
            free.extend((unmet[*child] == 0).then_some(Reverse(*child)));
        }
    }
    let Some(mut stuck) = unmet.iter().position(|count| *count > 0) else { return Ok(order) };
    // A stuck step may only follow a cycle. Going from stuck parent to stuck parent leads into it.
    let mut seen = vec![false; steps.len()];
    while !std::mem::replace(&mut seen[stuck], true) {
        stuck = steps[stuck].after.iter().copied().find(|parent| unmet[*parent] > 0).unwrap_or(stuck);
    }
    Err(error!(BadArgument, "flow step {} is part of a cycle", steps[stuck].name))
}

impl Flow {
    /// Checks a flow without writing anything. A step takes from `defaults` what it does not say.
    pub fn check(flow: &Json, defaults: &Request, role: Role, now: Time) -> Result<Self> {
        check::json("flow", flow)?;
        let elements = match flow.kind(MOST_STEPS) {
            Some(JsonKind::Array(elements)) if !elements.is_empty() => elements,
            Some(_) => return Err(error!(BadArgument, "flow must be a JSON array of one or more steps")),
            None => return Err(error!(PastLimit, "flow has more than {MOST_STEPS} steps")),
        };
        let (mut places, mut written) = (HashMap::new(), Vec::new());
        for (place, element) in elements.iter().enumerate() {
            let (name, entries) =
                named_entries(element).map_err(|error| error.within(format!("flow step {}", place + 1)))?;
            if places.insert(name.clone(), place).is_some() {
                return Err(error!(BadArgument, "flow has two steps named {name}"));
            }
            written.push((name, entries));
        }
        let check_step = |name: &Text, entries| {
            let mut request = defaults.clone();
            let place = |parent: &Text| {
                places
                    .get(parent)
                    .copied()
                    .ok_or_else(|| error!(BadArgument, "after names unknown step {parent}"))
            };
            let after: Vec<_> = read_step(entries, &mut request)?.iter().map(place).collect::<Result<_>>()?;
            let draft = request.check(role, now)?;
            draft.job.require_parents(after.len() + draft.parents.len())?;
            Ok(Step { name: name.clone(), after, draft })
        };
        let steps = written.iter().map(|(name, entries)| {
            check_step(name, entries)
                .map_err(|error: crate::pg::Error| error.within(format!("flow step {name}")))
        });
        let steps = steps.collect::<Result<Vec<_>>>()?;
        Ok(Self { order: sort(&steps)?, steps })
    }

    pub fn drafts(&self) -> impl Iterator<Item = &Draft> {
        self.steps.iter().map(|step| &step.draft)
    }

    /// Fails as `add` would if the role may not use a queue, or read one that a step comes after.
    pub fn open_queues(&self, batch: &mut Batch, role: Role) -> Result<()> {
        let queues =
            self.drafts().map(|draft| batch.target(role, &draft.queue)).collect::<Result<Vec<_>>>()?;
        let mut parents = self.steps.iter().flat_map(|step| &step.after);
        parents.try_for_each(|parent| batch.require(role, &queues[*parent], Right::Read))
    }

    /// Enqueues every step after passing it to `adjust`, and returns them in the order written.
    pub fn add(&self, batch: &mut Batch, adjust: impl Fn(&mut Draft)) -> Result<Vec<(Text, Added)>> {
        let mut added = vec![Added::default(); self.steps.len()];
        for place in self.order.iter().copied() {
            let step = &self.steps[place];
            let mut draft = step.draft.clone();
            let is_required = draft.needs_success;
            let parent = |place: &usize| Parent {
                id: added[*place].id,
                is_required,
                input: self.steps[*place].name.clone(),
                created_in: added[*place].created_in,
                may_be_gone: true,
            };
            draft.parents.splice(..0, step.after.iter().map(parent));
            draft.job.step = Some(step.name.clone());
            adjust(&mut draft);
            added[place] =
                draft.add(batch).map_err(|error| error.within(format!("flow step {}", step.name)))?;
        }
        Ok(self.steps.iter().map(|step| step.name.clone()).zip(added).collect())
    }
}

record! {
    struct FlowJob { step: Text, id: i64 }
}

sql_functions!(
    fn enqueue_flow(flow: Json) -> Result<Vec<FlowJob>> {
        Batch::run(|batch| {
            let jobs =
                Flow::check(&flow, &Request::default(), Role::current(), batch.now)?.add(batch, |_| {})?;
            Ok(jobs.into_iter().map(|(step, added)| FlowJob { step, id: added.id }).collect())
        })
    }
);
