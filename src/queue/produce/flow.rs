//! Flows: a JSON array of steps, enqueued as jobs that depend on each other.

use super::enqueue::{Added, Draft, Request};
use crate::access::Right;
use crate::pg::role::Role;
use crate::pg::value::{Element, Value};
use crate::pg::{Array, Json, JsonKind, Result, Text, Time, check_interrupts};
use crate::queue::Batch;
use crate::queue::transition::Parent;
use crate::{check, error, record, sql_functions};
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

const MOST_STEPS: usize = 10_000;
const KEYS: &str = "name, after, queue, payload, run_at, delay, priority, max_attempts, timeout, expires_in, \
                    unique_key, on_conflict, serial_key, depends_on, run_if, tags, metadata, command";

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

fn text(key: &str, json: &Json) -> Result<Option<Text>> {
    match json.kind(0) {
        Some(JsonKind::Null) => Ok(None),
        Some(JsonKind::String(text) | JsonKind::Literal(text)) => Ok(Some(text)),
        _ => Err(error!(BadArgument, "{key} must be a string or a number")),
    }
}

fn parsed<T: Value>(key: &str, json: &Json) -> Result<Option<T>> {
    text(key, json)?
        .map(|text| text.parse().map_err(|cause| error!(BadArgument, "{key}: {cause}")))
        .transpose()
}

fn list<T>(key: &str, json: &Json, read: fn(&str, &Json) -> Result<Option<T>>) -> Result<Option<Vec<T>>> {
    let element = |json| read(key, json)?.ok_or_else(|| error!(BadArgument, "{key} must not hold null"));
    match &json.kind(MOST_STEPS) {
        Some(JsonKind::Null) => Ok(None),
        Some(JsonKind::Array(elements)) => elements.iter().map(element).collect::<Result<_>>().map(Some),
        Some(_) => Err(error!(BadArgument, "{key} must be an array")),
        None => Err(error!(PastLimit, "{key} has more than {MOST_STEPS} elements")),
    }
}

fn array<T: Element>(
    key: &str,
    json: &Json,
    read: fn(&str, &Json) -> Result<Option<T>>,
) -> Result<Option<Array<T>>> {
    Ok(list(key, json, read)?.map(|elements| Array::new(&elements)))
}

/// Lays a step's keys over `request`, and returns the names that it comes after.
fn read_step(entries: &[(Text, Json)], request: &mut Request) -> Result<Vec<Text>> {
    let mut after = Vec::new();
    for (written, json) in entries {
        let key = &*written.clipped(50).to_utf8().into_owned();
        match key {
            "name" => {}
            "after" => after = list(key, json, text)?.unwrap_or_default(),
            "queue" => request.queue = text(key, json)?,
            "payload" => request.payload = Some(json.clone()),
            "run_at" => request.options.run_at = parsed(key, json)?,
            "delay" => request.options.delay = parsed(key, json)?,
            "priority" => request.options.priority = parsed(key, json)?,
            "max_attempts" => request.options.max_attempts = parsed(key, json)?,
            "timeout" => request.options.timeout = parsed(key, json)?,
            "expires_in" => request.options.expires_in = parsed(key, json)?,
            "unique_key" => request.unique_key = text(key, json)?,
            "on_conflict" => request.on_conflict = text(key, json)?,
            "serial_key" => request.serial_key = text(key, json)?,
            "depends_on" => request.depends_on = array(key, json, parsed)?,
            "run_if" => request.run_if = text(key, json)?,
            "tags" => request.tags = array(key, json, text)?,
            "metadata" => request.metadata = Some(json.clone()),
            "command" => request.command = text(key, json)?,
            _ => {
                return Err(
                    error!(BadArgument, "unknown key {written}").hint(format!("A step takes: {KEYS}."))
                );
            }
        }
    }
    Ok(after)
}

fn named_entries(step: &Json) -> Result<(Text, Vec<(Text, Json)>)> {
    let Some(JsonKind::Object(entries)) = step.kind(1_000) else {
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
            let after = read_step(entries, &mut request)?.iter().map(place).collect::<Result<_>>()?;
            Ok(Step { name: name.clone(), after, draft: request.check(role, now)? })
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
