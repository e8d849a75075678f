//! Between TOML's values and the server's. Numbers stay text throughout, and so are never rounded.

use crate::database::array;
use anyhow::{Context, bail};
use serde_json::json;
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use toml::de::DeValue;
use toml_writer::{ToTomlKey, ToTomlValue};

/// Deeper JSON is written as text, well within what a TOML parser takes.
const DEEPEST: usize = 20;

fn scalar(value: &DeValue) -> anyhow::Result<String> {
    Ok(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) if number.radix() != 10 => {
            u64::from_str_radix(number.as_str(), number.radix())?.to_string()
        }
        DeValue::Integer(number) => number.as_str().trim_start_matches('+').into(),
        DeValue::Float(number) => number.as_str().trim_start_matches('+').into(),
        DeValue::Boolean(truth) => truth.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(_) | DeValue::Table(_) => {
            bail!("it takes a single value, and this is a list or a table")
        }
    })
}

fn to_json(value: &DeValue) -> anyhow::Result<String> {
    Ok(match value {
        DeValue::String(_) | DeValue::Datetime(_) => json!(scalar(value)?).to_string(),
        DeValue::Float(number) if number.as_str().contains('n') => bail!("JSON has no {number}"),
        DeValue::Array(elements) => {
            let elements = elements.iter().map(|element| to_json(element.get_ref()));
            format!("[{}]", elements.collect::<anyhow::Result<Vec<_>>>()?.join(","))
        }
        DeValue::Table(table) => {
            let members = table
                .iter()
                .map(|(key, value)| Ok(format!("{}:{}", json!(key.get_ref()), to_json(value.get_ref())?)));
            format!("{{{}}}", members.collect::<anyhow::Result<Vec<_>>>()?.join(","))
        }
        _ => scalar(value)?,
    })
}

/// The text that the server reads as `sql_type`.
pub fn to_sql(value: &DeValue, sql_type: &str) -> anyhow::Result<String> {
    match (value, sql_type) {
        (DeValue::String(text), "jsonb") => match serde_json::from_str::<&RawValue>(text) {
            Ok(_) => Ok(text.to_string()),
            Err(cause) if text.trim_start().starts_with(['{', '[', '"']) => {
                bail!("this is not JSON: {cause} of the string")
            }
            Err(_) => to_json(value),
        },
        (_, "jsonb") => to_json(value),
        (_, "date" | "timestamp with time zone") => {
            // The server would also take 'now', which differs each time, and 01/02/2030, which it has to guess at.
            let text = scalar(value)?;
            let has_year = text
                .trim()
                .split_once('-')
                .is_some_and(|(year, _)| year.len() == 4 && year.parse::<u16>().is_ok());
            has_year.then_some(text).context("write the date as in 2030-01-31")
        }
        _ => match sql_type.strip_suffix("[]") {
            None => scalar(value),
            Some(element_type) => {
                let elements = value.as_array().context("it takes a list, in square brackets")?;
                let texts = elements.iter().map(|element| to_sql(element.get_ref(), element_type));
                Ok(array(texts.collect::<anyhow::Result<Vec<_>>>()?))
            }
        },
    }
}

pub fn key(name: &str) -> String {
    name.to_toml_key()
}

fn elements(json: &str, depth: usize) -> Option<Vec<String>> {
    let elements: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    elements.iter().map(|element| native(element.get(), depth + 1)).collect()
}

/// `None` if TOML cannot say it: a null, or a number that other readers would round.
fn native(json: &str, depth: usize) -> Option<String> {
    match json.as_bytes().first().filter(|_| depth < DEEPEST)? {
        b'"' => Some(serde_json::from_str::<String>(json).ok()?.to_toml_value()),
        b'[' => Some(format!("[{}]", elements(json, depth)?.join(", "))),
        b'{' => {
            let members: BTreeMap<String, &RawValue> = serde_json::from_str(json).ok()?;
            let members = members
                .iter()
                .map(|(name, value)| Some(format!(" {} = {}", key(name), native(value.get(), depth + 1)?)));
            Some(format!("{{{} }}", members.collect::<Option<Vec<_>>>()?.join(",")))
        }
        b'n' => None,
        _ => (json.len() <= 16 || json.parse::<i64>().is_ok()).then(|| json.into()),
    }
}

/// The TOML for an option's JSON, which `to_sql` turns back into the same value.
pub fn to_toml(json: &str, is_jsonb: bool) -> String {
    let toml = match json.as_bytes() {
        [b'"', ..] if is_jsonb => None,
        // The steps of a flow.
        [b'[', b'{', ..] => elements(json, 0).map(|steps| format!("[\n    {},\n]", steps.join(",\n    "))),
        _ => native(json, 0),
    };
    toml.unwrap_or_else(|| json.to_toml_value())
}
