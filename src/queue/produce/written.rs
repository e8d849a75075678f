//! A job written in JSON, with the arguments of `enqueue` as its keys.

use super::enqueue::Request;
use crate::error;
use crate::pg::value::{Element, Value};
use crate::pg::{Array, Json, JsonKind, Result, Text};

const MOST_ELEMENTS: usize = 10_000;
const MOST_KEYS: usize = 1_000;
const KEYS: &str = "queue, payload, run_at, delay, priority, max_attempts, timeout, expires_in, unique_key, \
                    on_conflict, serial_key, depends_on, run_if, tags, metadata, command, group_key, cost, \
                    unique_for, max_delay, batch";

pub(super) fn text(key: &str, json: &Json) -> Result<Option<Text>> {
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

pub(super) fn list<T>(
    key: &str,
    json: &Json,
    read: fn(&str, &Json) -> Result<Option<T>>,
) -> Result<Option<Vec<T>>> {
    let element = |json| read(key, json)?.ok_or_else(|| error!(BadArgument, "{key} must not hold null"));
    match &json.kind(MOST_ELEMENTS) {
        Some(JsonKind::Null) => Ok(None),
        Some(JsonKind::Array(elements)) => elements.iter().map(element).collect::<Result<_>>().map(Some),
        Some(_) => Err(error!(BadArgument, "{key} must be an array")),
        None => Err(error!(PastLimit, "{key} has more than {MOST_ELEMENTS} elements")),
    }
}

fn array<T: Element>(
    key: &str,
    json: &Json,
    read: fn(&str, &Json) -> Result<Option<T>>,
) -> Result<Option<Array<T>>> {
    Ok(list(key, json, read)?.map(|elements| Array::new(&elements)))
}

pub(super) fn entries(job: &Json) -> Option<Vec<(Text, Json)>> {
    match job.kind(MOST_KEYS)? {
        JsonKind::Object(entries) => Some(entries),
        _ => None,
    }
}

impl Request {
    pub fn from_json(job: &Json) -> Result<Self> {
        let entries = entries(job)
            .ok_or_else(|| error!(BadArgument, "a job must be an object with arguments of enqueue"))?;
        let mut request = Self::default();
        entries.iter().try_for_each(|(key, json)| request.set(key, json))?;
        Ok(request)
    }

    pub(super) fn set(&mut self, written: &Text, json: &Json) -> Result<()> {
        let key = &*written.clipped(50).to_utf8().into_owned();
        match key {
            "queue" => self.queue = text(key, json)?,
            "payload" => self.payload = Some(json.clone()),
            "run_at" => self.options.run_at = parsed(key, json)?,
            "delay" => self.options.delay = parsed(key, json)?,
            "priority" => self.options.priority = parsed(key, json)?,
            "max_attempts" => self.options.max_attempts = parsed(key, json)?,
            "timeout" => self.options.timeout = parsed(key, json)?,
            "expires_in" => self.options.expires_in = parsed(key, json)?,
            "unique_key" => self.unique_key = text(key, json)?,
            "on_conflict" => self.on_conflict = text(key, json)?,
            "serial_key" => self.serial_key = text(key, json)?,
            "depends_on" => self.depends_on = array(key, json, parsed)?,
            "run_if" => self.run_if = text(key, json)?,
            "tags" => self.tags = array(key, json, text)?,
            "metadata" => self.metadata = Some(json.clone()),
            "command" => self.command = text(key, json)?,
            "group_key" => self.share.group_key = text(key, json)?,
            "cost" => self.share.cost = parsed(key, json)?,
            "unique_for" => self.unique_for = parsed(key, json)?,
            "max_delay" => self.max_delay = parsed(key, json)?,
            "batch" => self.batch = parsed(key, json)?,
            _ => {
                return Err(
                    error!(BadArgument, "unknown key {written}").hint(format!("A job takes: {KEYS}."))
                );
            }
        }
        Ok(())
    }
}
